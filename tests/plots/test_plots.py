import numpy as np
import pytest
from pictures import is_drawn
from scipy.stats import mannwhitneyu

from ase_cgcnn.crystal.elements import table_position
from ase_cgcnn.plots.accuracy import draw_parity, draw_roc, learning_figure
from ase_cgcnn.plots.figures import panels
from ase_cgcnn.plots.periodic_table import tables_figure
from ase_cgcnn.plots.store import store_figure
from ase_cgcnn.plots.tuning import settings_figure


def test_axes_with_titles_guides_or_hidden_data_are_not_a_drawing():
    figure, (first, second) = panels(2)
    first.plot([1, 2], [1, 2])
    assert not is_drawn(figure)
    draw_roc(second, {}, "only the diagonal", 0.5)
    assert not is_drawn(figure)
    second.plot([0.5], [0.5])
    assert is_drawn(figure)
    second.set_xlim(5, 6)
    assert not is_drawn(figure)
    assert not is_drawn(learning_figure([8, 64], {"gap": ("MAE", [np.nan, np.nan])}))


def test_parity_has_labels_across_and_predictions_up():
    _, (axis,) = panels(1)
    draw_parity(axis, np.full(7, 1.0), np.full(7, 3.0), "gap", 2.0)
    (mesh,) = axis.collections
    (corner,) = mesh.get_coordinates()[1:, 1:][mesh.get_array() == 7]
    assert corner.tolist() == pytest.approx([1, 3], abs=0.06)


def test_the_area_under_the_drawn_curve_is_mann_whitneys_statistic():
    random = np.random.default_rng(0)
    is_member = random.random(200) < 0.3
    scores = (is_member + random.normal(size=200)).round()
    _, (axis,) = panels(1)
    draw_roc(axis, {"metal": (scores, is_member)}, "metal", None)
    x, y = axis.lines[0].get_data()
    statistic = mannwhitneyu(scores[is_member], scores[~is_member]).statistic
    assert np.trapezoid(y, x) == pytest.approx(statistic / is_member.sum() / (~is_member).sum())


def test_the_periodic_table_is_pymatgens():
    from pymatgen.core import Element

    for number in [*range(1, 57), *range(72, 89)]:
        assert table_position(number) == (Element.from_Z(number).row, Element.from_Z(number).group)
    assert len({table_position(number) for number in range(1, 119)}) == 118


def test_a_value_stands_on_its_elements_tile_and_low_is_blue():
    (axis,) = tables_figure({"a title": {8: -1.5, 26: 0.25}}).axes
    place = {text.get_text(): text.get_position() for text in axis.texts}
    assert place["-1.50"] == pytest.approx(place["O"], abs=0.45)
    assert place["0.25"] == pytest.approx(place["Fe"], abs=0.45)
    (oxygen,) = (tile for tile in axis.patches if tile.get_bbox().contains(*place["O"]))
    red, _, blue, _ = oxygen.get_facecolor()
    assert blue > red


def test_classes_whose_names_start_alike_keep_their_own_bars():
    names = np.array(["a rather long name, one"] * 2 + ["a rather long name, two"], dtype=object)
    bars = store_figure({8: 3}, {"family": names}).axes[-1].patches
    assert [(bar.get_center()[1], bar.get_width()) for bar in bars] == [(0, 1), (1, 2)]


def test_a_pruned_trial_is_never_marked_best():
    trials = [({"width": 8}, 0.1, False), ({"width": 16}, 0.2, True), ({"width": 32}, 0.3, True)]
    (axis,) = settings_figure(trials).axes
    (best,) = (points for points in axis.collections if points.get_label() == "best")
    assert best.get_offsets().tolist() == [[16, 0.2]]
