import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import ELEMENTS

AMOUNTS = [{8: 3.0, 26: 2.0}, {14: 8.0}, {3: 1.0, 8: 4.0, 15: 1.0}]


def test_every_way_in_gives_the_same():
    table = np.zeros((3, ELEMENTS))
    for row, amounts in zip(table, AMOUNTS, strict=True):
        row[list(amounts)] = list(amounts.values())
    sites = np.array([26, 8, 8, 26, 8, *[14] * 8, 15, 8, 8, 3, 8, 8])
    assert list(Compositions.of_table(table)) == AMOUNTS
    assert list(Compositions.of_sites(sites, np.array([5, 8, 6]))) == AMOUNTS
    parts = [Compositions.of_dicts(AMOUNTS[:1]), Compositions.of_dicts(AMOUNTS[1:])]
    assert list(Compositions.join(parts).take(np.array([2, 0]))) == [AMOUNTS[2], AMOUNTS[0]]


def test_keys_are_equal_only_for_equal_proportions():
    ratios = [(a, b) for a in range(1, 25) for b in range(1, 25)]
    keys = Compositions.of_dicts({3: a, other: b} for other in (8, 9) for a, b in ratios).keys()
    assert len(set(keys.tolist())) == 2 * len({a / b for a, b in ratios})
