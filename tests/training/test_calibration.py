import numpy as np
import pytest
from ase.build import bulk
from crystals import rutile, salt

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.graph.construct import graph_of
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.models.metrics import score
from ase_cgcnn.models.plausibility import absurd_intervals, lift_elements
from ase_cgcnn.models.postprocess import Estimate, Estimator
from ase_cgcnn.models.spec import Spec, Target
from ase_cgcnn.models.widening import widened
from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.outputs import Outputs
from ase_cgcnn.training.calibration import calibrate


def gaps(seed, count=4000):
    """Half are metals, which are met exactly. The others' errors follow the expected ones."""
    random = np.random.default_rng(seed)
    is_metal = random.random(count) < 0.5
    log_errors = random.normal(-2, 0.5, count)
    labels = np.where(is_metal, 0, random.uniform(3, 6, count))
    values = np.where(is_metal, -1, labels + 2 * random.laplace(0, np.exp(log_errors)))
    return Outputs(values[:, None], log_errors[:, None], np.empty(0)), labels


@pytest.fixture
def calibrated():
    spec = Spec(GraphSettings(), Architecture(), [Target("band_gap", low=0.0)], {})
    outputs, labels = gaps(0)
    calibrate(spec, outputs, labels[:, None], [])
    return spec


def test_gaps_of_non_metals_are_covered_on_their_own(calibrated):
    outputs, labels = gaps(1)
    scores = score(Estimator(calibrated)(outputs.values, outputs.log_errors)["band_gap"], labels)
    assert scores["coverage_non_metals"] == pytest.approx(0.9, abs=0.02)
    assert scores["mae_non_metals"] == pytest.approx(2 * scores["mae"], rel=0.05)
    # Nine tenths of a Laplace distribution lie within ln 10 scales.
    assert calibrated.targets[0].interval_factor == pytest.approx(2 * np.log(10), rel=0.2)


def test_only_an_interval_far_wider_than_any_in_validation_is_absurd(calibrated):
    estimates = Estimator(calibrated)(np.ones((3, 1)), np.array([[-2.0], [-0.8], [1.0]]))
    ((row, text),) = absurd_intervals(estimates)
    assert row == 2
    assert "band_gap" in text


def test_an_element_is_lifted_to_zero_and_warned_of_if_it_was_far_below():
    target = Target("formation_energy_per_atom", zero_for_elements=True)
    estimate = Estimate(target, np.array([-0.3, -0.01, 0.2, -0.3]), np.full(4, 0.05))
    warnings = list(lift_elements({target.name: estimate}, np.array([0, 1, 2])))
    assert estimate.value.tolist() == [0, 0, 0.2, -0.3]
    assert estimate.half_width == pytest.approx([0.35, 0.05, 0.05, 0.05])
    assert [row for row, _ in warnings] == [0]


def test_a_stoichiometry_is_the_same_in_any_cell_and_for_any_elements():
    crystals = [rutile(), rutile() * (1, 2, 3), bulk("CaF2", "fluorite", a=5.5), salt()]
    graphs = Graphs.join([graph_of(from_object(atoms), GraphSettings()) for atoms in crystals])
    target = Target("x", novelty_slope=0.4)
    spec = Spec(
        GraphSettings(), Architecture(), [target], {}, stoichiometries={"2:1": 900}, widens=True
    )
    outputs = widened(spec, Outputs(np.zeros((4, 1)), np.ones((4, 1)), np.empty(0)), [graphs])
    assert outputs.log_errors[:, 0] == pytest.approx([1.1, 1.1, 1.1, 1.4])


def test_only_a_cell_whose_volume_is_to_change_is_widened():
    graphs = Graphs.join([graph_of(from_object(salt()), GraphSettings())] * 3)
    targets = [
        Target("x", novelty_slope=0.4, unrelaxed_slope=0.2),
        Target("volume_per_atom", log10=True, scale=0.1, relative_to_volume=True),
    ]
    spec = Spec(GraphSettings(), Architecture(), targets, {}, widens=True)
    volumes = (np.log10(graphs.volume) + np.array([0, 0.006, -0.1])) / 0.1
    outputs = Outputs(np.column_stack([np.zeros(3), volumes]), np.log([[1, 0.4]] * 3), np.empty(0))
    log_errors = widened(spec, outputs, [graphs]).log_errors
    assert log_errors[:, 0] == pytest.approx([0, 0.3, 0.6], abs=1e-5)
    assert np.exp(log_errors[[0, 2], 1]) == pytest.approx([0.4, 0.5])
