import csv
import gzip
import itertools

import numpy as np
import pytest
from crystals import FORMATION
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram
from pymatgen.core import Composition, Element
from scipy.optimize import linprog

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.stability.references import References

ELEMENTS = [3, 26, 15, 8, 9, 25, 11, 83, 1, 92, 16, 30, 47, 57, 64, 74]


def compositions(*formulas):
    return Compositions.of_dicts(map(parse_formula, formulas))


def hull_of(energies):
    return Hull(References(compositions(*energies), list(energies.values())))


def random_compositions(random, count, elements, most, whole=True):
    made = []
    for _ in range(count):
        numbers = random.choice(elements, random.integers(1, most + 1), replace=False).tolist()
        size = len(numbers)
        amounts = random.integers(1, 4, size) if whole else random.uniform(0.001, 1, size)
        made.append(dict(zip(numbers, amounts.tolist(), strict=True)))
    return made


def by_pymatgen(known, energies, numbers):
    """The hull energy of any composition of these elements."""

    def composition(amounts):
        return Composition({Element.from_Z(number): amount for number, amount in amounts.items()})

    entries = [PDEntry(composition({number: 1}), 0) for number in numbers]
    for amounts, energy in zip(known, energies, strict=True):
        if len(amounts) > 1 and amounts.keys() <= set(numbers):
            entries.append(PDEntry(composition(amounts), energy * sum(amounts.values())))
    diagram = PhaseDiagram(entries)
    return lambda amounts: diagram.get_hull_energy_per_atom(composition(amounts))


@pytest.mark.parametrize("size", [2, 3, 4, 7])
@pytest.mark.parametrize("ties", [False, True])
def test_random_systems_agree_with_pymatgen(size, ties):
    random = np.random.default_rng(size)
    # The last element is outside the system, and its compounds must play no part.
    known = random_compositions(random, 70, ELEMENTS[: size + 1], min(size, 5))
    known += random_compositions(random, 10, ELEMENTS[:size], size, whole=False)
    energies = random.uniform(-2, 0.3, len(known))
    if ties:
        energies = energies.round()
    queries = [
        *random_compositions(random, 25, ELEMENTS[:size], size),
        *random_compositions(random, 25, ELEMENTS[:size], size, whole=False),
        *(amounts for amounts in known[:25] if ELEMENTS[size] not in amounts),
    ]
    hull = Hull(References(Compositions.of_dicts(known), energies))
    expected = map(by_pymatgen(known, energies, ELEMENTS[:size]), queries)
    assert hull.energies(Compositions.of_dicts(queries)) == pytest.approx(list(expected), abs=1e-7)


def test_sixteen_elements_agree_with_a_general_solver():
    random = np.random.default_rng(0)
    known = [c for c in random_compositions(random, 1500, ELEMENTS, 4) if len(c) > 1]
    energies = random.uniform(-2, 0, len(known)).round(1)
    queries = [dict.fromkeys(ELEMENTS, 1.0), *random_compositions(random, 8, ELEMENTS, 16, False)]

    def fractions(amounts):
        return np.array([amounts.get(number, 0) for number in ELEMENTS]) / sum(amounts.values())

    matrix = np.hstack([np.eye(16), np.array([fractions(amounts) for amounts in known]).T])
    costs = np.concatenate([np.zeros(16), energies])
    expected = [linprog(costs, A_eq=matrix, b_eq=fractions(query)).fun for query in queries]
    hull = Hull(References(Compositions.of_dicts(known), energies))
    assert hull.energies(Compositions.of_dicts(queries)) == pytest.approx(expected, abs=1e-7)


def test_real_systems_agree_with_pymatgen(shared):
    with gzip.open(shared / "data" / "references.csv.gz", "rt") as file:
        rows = list(csv.DictReader(file))
    known = [parse_formula(row["formula"]) for row in rows]
    energies = [float(row[FORMATION]) for row in rows]
    hull = Hull(References(Compositions.of_dicts(known), energies))
    queries = [parse_formula("Li0.9Fe0.5Mn0.5PO4"), *known[::8000]]
    expected = [by_pymatgen(known, energies, list(query))(query) for query in queries]
    assert hull.energies(Compositions.of_dicts(queries)) == pytest.approx(expected, abs=1e-7)


def test_decompositions_worked_by_hand():
    hull = hull_of({"Mg2O2": -2.0, "MgO": -3.0, "Al2O3": -3.4, "MgO2": -1.0, "Si": -0.3})
    competing = hull.competing_phases(compositions("MgAl2O4", "Mg4O4", "MgO2", "Si8", "NaCl3"))
    assert competing.hull.energy == pytest.approx([-(2 * 3.0 + 5 * 3.4) / 7, -3, -2, 0, 0])
    assert hull.decompositions(competing) == [
        "0.714 Al2O3 + 0.286 MgO",
        "1 MgO",
        "0.667 MgO + 0.333 O",
        "1 Si",
        "0.75 Cl + 0.25 Na",
    ]


def test_known_compositions_need_not_be_on_the_hull():
    hull = hull_of({"MgO": -3.0, "MgO2": 0.5, "Li0.5CoO2": -1.0})
    asked = compositions("Mg3O3", "Mg2O4", "LiCo2O4", "Fe", "Mg2O", "Mg1000O1001", "MgOF")
    assert hull.known(asked).tolist() == [True] * 4 + [False] * 3


def test_within_gives_a_system_and_its_subsystems():
    known = random_compositions(np.random.default_rng(1), 300, ELEMENTS[:7], 4)
    hull = Hull(References(Compositions.of_dicts(known), np.arange(300)))
    for system in itertools.combinations(ELEMENTS[:5], 3):
        expected = [i for i, c in enumerate(known) if len(c) > 1 and c.keys() <= set(system)]
        assert sorted(hull.within(system).energies) == expected
    assert len(hull.within([2])) == 0


def test_nothing_to_solve_and_nothing_known():
    assert len(hull_of({"MgO": -3.0}).energies(compositions())) == 0
    assert hull_of({}).energies(compositions("MgO")).tolist() == [0]
