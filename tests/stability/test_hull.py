import ase.io
import numpy as np
import pytest
from ase import Atoms
from crystals import EXAMPLES, FORMATION, labelled
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram
from pymatgen.core import Composition, Element

from ase_cgcnn import CGCNNError, build, predict, screen
from ase_cgcnn.screening.store_hull import Hull
from ase_cgcnn.store.reader import Store


def store_of(path, frames):
    ase.io.write(path.with_suffix(".extxyz"), frames)
    build(path.with_suffix(".extxyz"), path)
    return path


def references(path, energies):
    frames = [
        Atoms(formula, pbc=True, info={FORMATION: energy}) for formula, energy in energies.items()
    ]
    for atoms in frames:
        atoms.cell, atoms.positions[:, 0] = [2 * len(atoms), 3, 3], 2 * np.arange(len(atoms))
    return store_of(path, frames)


def assert_agrees_with_pymatgen(path, queries):
    hull = Hull(path)
    with Store(path) as store:
        compositions = [
            c for run in store.runs(np.arange(len(store))) for c in store.compositions(run)
        ]
        known = [
            (c, e)
            for c, e in zip(compositions, store.label(FORMATION), strict=True)
            if len(c) > 1 and e == e
        ]

    def composition(amounts):
        return Composition({Element.from_Z(number): amount for number, amount in amounts.items()})

    for query in queries(compositions):
        entries = [
            PDEntry(composition(c), e * sum(c.values()))
            for c, e in known
            if c.keys() <= query.keys()
        ]
        diagram = PhaseDiagram(entries + [PDEntry(composition({number: 1}), 0) for number in query])
        assert hull.decompose(query).energy == pytest.approx(
            diagram.get_hull_energy_per_atom(composition(query)), abs=1e-6
        )


def test_random_systems_agree_with_pymatgen(tmp_path):
    random = np.random.default_rng(0)
    energies = {
        "Li{}Fe{}P{}O{}".format(*counts): random.uniform(-2, 0.3)
        for counts in random.integers(0, 4, (60, 4))
        if any(counts)
    }
    queries = [
        {n: x for n, x in zip((3, 26, 15, 8), random.uniform(-0.3, 1, 4), strict=True) if x > 0}
        for _ in range(40)
    ]
    assert_agrees_with_pymatgen(
        references(tmp_path / "a.h5", energies), lambda _: [q for q in queries if len(q) > 1]
    )


def test_real_systems_agree_with_pymatgen(mp_store):
    assert_agrees_with_pymatgen(mp_store, lambda known: [c for c in known[::3000] if len(c) > 1])


def test_columns_worked_by_hand(tmp_path):
    store = references(tmp_path / "a.h5", {"MgO": -3.0, "Mg2O2": -2.0, "Al2O3": -3.4, "Si": -0.3})
    rows = {row["id"]: row for row in screen(EXAMPLES, hull=store).rows}
    spinel = rows["spinel"]
    for end in ("", "_low", "_high"):
        assert spinel["energy_above_hull" + end] == pytest.approx(
            spinel[FORMATION + end] + (2 * 3.0 + 5 * 3.4) / 7
        )
    assert (spinel["decomposition"], spinel["warnings"]) == ("0.714 Al2O3 + 0.286 MgO", [])
    assert rows["Si"]["energy_above_hull"] == rows["Si"][FORMATION]
    assert rows["NaCl"]["energy_above_hull"] < 0
    assert "no known compound in Cl-Na" in rows["NaCl"]["warnings"][0]
    with pytest.raises(CGCNNError, match="--hull needs"):
        screen(EXAMPLES, hull=store, model="bandgap")


@pytest.mark.parametrize(
    ("shifted", "warning"), [("", None), ("O S F Cl", "its crystals"), ("Cl", "those with Cl")]
)
def test_references_on_another_scale_are_noticed(shifted, warning, tmp_path):
    frames = labelled()
    for atoms, row in zip(frames, predict(frames), strict=True):
        atoms.info[FORMATION] = row[FORMATION] - 0.2 * (atoms.symbols[1] in shifted.split())
    notes = screen(EXAMPLES / "MgO.cif", hull=store_of(tmp_path / "a.h5", frames)).notes
    assert warning in notes[0] if warning else not notes
