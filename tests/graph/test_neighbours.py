import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from crystals import awkward, rutile, salt
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import sph_harm_y

from ase_cgcnn import CGCNNError
from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.graph import construct
from ase_cgcnn.graph.angular import angular_features
from ase_cgcnn.graph.lattice import reduce_cells
from ase_cgcnn.graph.neighbours import find_neighbours
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.runtime.limits import MAX_EDGES_PER_ATOM


def neighbours_in(crystal, count, margin):
    cells = reduce_cells(crystal.cell[None], np.array([len(crystal.numbers)]), crystal.positions)
    neighbours, causes = find_neighbours(cells, count, margin)
    assert not causes
    return neighbours


def graph_of(atoms, kind="smooth", **options):
    return construct.graph_of(from_object(atoms), GraphSettings(kind), **options)


def assert_agrees_with_ase(atoms):
    found = neighbours_in(from_object(atoms), 12, 0.25)
    i, j, d = neighbor_list("ijd", atoms, found.distance.max() + 0.5)
    for atom in range(len(atoms)):
        within = (i == atom) & (d <= np.sort(d[i == atom])[11] + 0.25)
        ours = found.centre() == atom
        theirs = np.lexsort((d[within], j[within]))
        order = np.lexsort((found.distance[ours], found.neighbour[ours]))
        assert found.neighbour[ours][order].tolist() == j[within][theirs].tolist()
        np.testing.assert_allclose(found.distance[ours][order], d[within][theirs], atol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(found.vector, axis=1), found.distance)


@given(st.integers(0, 10**6))
def test_awkward_cells_agree_with_ase(seed):
    assert_agrees_with_ase(awkward(seed))


def test_many_bins_and_sparse_cells_agree_with_ase():
    large = salt().repeat(6)
    large.rattle(0.2, seed=1)
    assert_agrees_with_ase(large)
    assert_agrees_with_ase(Atoms("CuO", [[0, 0, 0], [9, 11, 2]], cell=[30, 25, 40], pbc=True))


def test_a_dense_cluster_in_a_huge_cell_has_the_neighbours_that_brute_force_finds():
    """The first radius, guessed from the mean density, holds more atoms than there is room for."""
    cluster = salt().repeat(9)
    cluster.rattle(0.2, seed=1)
    cluster.set_cell(np.eye(3) * 500)
    found = neighbours_in(from_object(cluster), 12, 0.25)
    rows = np.sort(cluster.get_all_distances(), axis=1)[:, 1:]
    assert len(cluster) > MAX_EDGES_PER_ATOM
    np.testing.assert_allclose(found.distance, rows[rows <= rows[:, 11:12] + 0.25])


def test_weights_fade_from_one_to_zero():
    atoms = bulk("Fe", "bcc", a=2.87, cubic=True)
    assert graph_of(atoms).weight.tolist() == [8, 6]  # the twelfth neighbour is one of six
    atoms.set_cell([2.87, 2.87, 2.87 + 0.125], scale_atoms=True)
    np.testing.assert_allclose(graph_of(atoms).weight, [8, 4, 2 * 0.5], atol=1e-6)


def test_nearest_shares_ties():
    np.testing.assert_allclose(graph_of(salt(), "nearest").weight, [6, 6, 6, 6])


def test_equal_atoms_merge():
    graph = graph_of(rutile().repeat((2, 3, 1)))
    assert graph.numbers.tolist() == [22, 8]
    assert graph.multiplicity.tolist() == [12, 24]


def test_small_steps_between_distances_do_not_merge_a_rattled_cell():
    atoms = bulk("Cu").repeat(12)
    atoms.rattle(0.003, seed=0)
    assert graph_of(atoms).atom_count[0] == len(atoms)


def test_cubic_and_hexagonal_layers_stay_apart():
    """In ideal ABAC stacking every atom has twelve equal bonds; only the angles differ."""
    layers = [(0, 0, 0), (1 / 3, 1 / 3, 0.25), (0, 0, 0.5), (2 / 3, 2 / 3, 0.75)]
    atoms = Atoms(
        "La4",
        scaled_positions=layers,
        cell=[3.7, 3.7, 4 * 3.7 * (2 / 3) ** 0.5, 90, 90, 60],
        pbc=True,
    )
    assert graph_of(atoms).multiplicity.tolist() == [2, 2]


def test_angular_features_are_steinhardts():
    atoms = awkward(3)
    found = neighbours_in(from_object(atoms), 12, 0.25)
    own = found.centre() == 0
    (x, y, z), d = found.vector[own].T, found.distance[own]
    weights = (d[0] / d) ** 2
    for order in range(1, 7):
        harmonics = sph_harm_y(
            order, np.arange(-order, order + 1)[:, None], np.arccos(z / d), np.arctan2(y, x)
        )
        square = (
            4 * np.pi / (2 * order + 1) * (np.abs(harmonics @ weights / weights.sum()) ** 2).sum()
        )
        assert angular_features(found, np.ones(len(found.neighbour)))[
            0, 7 + order
        ] == pytest.approx((square + 2e-3) ** 0.5)


def test_voronoi_bonds_agree_with_pymatgen():
    from ase.data import covalent_radii
    from pymatgen.analysis.local_env import VoronoiNN
    from pymatgen.io.ase import AseAtomsAdaptor

    atoms = rutile()
    atoms.rattle(0.05, seed=2)
    structure, graph = (
        AseAtomsAdaptor.get_structure(atoms),
        graph_of(atoms, "voronoi", merged=False),
    )
    centre = np.repeat(np.arange(len(atoms)), graph.degree)
    for atom, site in enumerate(structure):
        faces = VoronoiNN(cutoff=7).get_voronoi_polyhedra(structure, atom).values()
        bonds = [
            2 * face["face_dist"]
            for face in faces
            if 2 * face["face_dist"]
            < covalent_radii[[site.specie.Z, face["site"].specie.Z]].sum() + 0.25
        ]
        np.testing.assert_allclose(graph.distance[centre == atom], sorted(bonds), atol=1e-5)


def test_voronoi_counts_faces_but_not_edges_and_may_leave_an_atom_alone():
    # Second neighbours are within the radii here, but touch only along an edge.
    assert graph_of(Atoms("Cs", cell=[3, 3, 3], pbc=True), "voronoi").weight.tolist() == [6]
    assert graph_of(bulk("Ar", "fcc", a=5.3), "voronoi").degree.tolist() == [0]


def test_vacuum_is_found_in_any_basis():
    from ase.build import fcc111
    from crystals import disguised

    slab = fcc111("Cu", (1, 1, 4), vacuum=6, periodic=True)
    assert graph_of(disguised(slab, 1)).vacuum[0] == pytest.approx(12, abs=1e-4)


@pytest.mark.parametrize(
    "atoms",
    [
        Atoms("H2", [[0, 0, 0.1], [0, 0, 3.8]], cell=[4, 4, 4], pbc=True),
        Atoms("H2", [[1, 1, 1], [1, 1, 1]], cell=[4, 4, 4], pbc=True),
        Atoms("H", cell=[[4, 0, 0], [4, 0.3, 0], [0, 0, 4]], pbc=True),
    ],
)
def test_close_atoms_are_refused(atoms):
    with pytest.raises(CGCNNError, match=r"closer than 0\.5 Å"):
        graph_of(atoms)


def test_edge_limit(monkeypatch):
    monkeypatch.setattr("ase_cgcnn.graph.neighbours.MAX_EDGES", 800)
    with pytest.raises(CGCNNError, match="limit of 800 edges"):
        graph_of(salt().repeat(3))
