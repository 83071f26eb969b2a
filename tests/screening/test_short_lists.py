"""Copies, polymorphs, `known`, space groups, and the warnings of the rows that are listed."""

import pytest
from ase.build import bulk
from crystals import csv_rows, disguised, rutile, salt

from ase_cgcnn import CGCNNError, screen, search
from ase_cgcnn.runtime.tally import Tally

KINDS = {"rocksalt": 4.6, "zincblende": 5.0, "cesiumchloride": 2.9}
FORMULAS = ("MgO", "CaO", "NaCl", "ZnS")


def named(atoms, id, **labels):
    atoms.info = {"id": id, **labels}
    return atoms


@pytest.fixture(scope="module")
def copies():
    """Twelve crystals, each 40 times, over several chunks. `score` is not in the file's order."""
    frames = []
    for copy in range(40):
        for formula in FORMULAS:
            for kind, a in KINDS.items():
                atoms = bulk(formula, kind, a=a + 0.003 * copy).repeat((1 + copy % 3, 1, 1))
                atoms.rattle(0.02, seed=copy)
                score = len(frames) * 371 % 487
                frames.append(named(atoms, f"{formula}-{kind}-{copy}", score=score))
    return frames, [atoms.info for atoms in frames]


def by_hand(infos, sort=None, descending=False, unique=False, per_formula=None, top=None):
    if sort:
        infos = sorted(infos, key=lambda info: info[sort], reverse=descending)
    kept = []
    for info in infos:
        formula, kind, _ = info["id"].split("-")
        kinds = [id.split("-")[1] for id in kept if id.startswith(formula)]
        if not (unique and kind in kinds) and len(kinds) != per_formula:
            kept.append(info["id"])
    return kept[:top]


@pytest.mark.parametrize(
    "choices",
    [
        {"unique": True},
        {"unique": True, "sort": "score", "top": 11},
        {"per_formula": 2, "top": 7},
        {"per_formula": 3, "sort": "score", "descending": True},
        {"unique": True, "per_formula": 2, "sort": "score"},
    ],
    ids=str,
)
def test_repeats_are_dropped_after_sorting_and_before_the_top(copies, choices):
    frames, infos = copies
    summary = screen(frames, model="formation", workers=1, **choices)
    assert [row["id"] for row in summary.rows] == by_hand(infos, **choices)
    assert (summary.done, summary.listed) == (len(infos), len(summary.rows))


@pytest.mark.parametrize("sort", [None, "score"])
def test_copies_are_still_known_after_resuming_on_workers(copies, tmp_path, sort):
    frames, infos = copies
    output = tmp_path / "rows.csv"
    choices = {"unique": True, "sort": sort}

    def stop(done, _total):
        assert done < len(infos)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        screen(frames, output, model="formation", workers=1, progress=stop, **choices)
    with pytest.raises(CGCNNError, match="other options"):
        screen(frames, output, model="formation", resume=True, sort=sort)
    screen(frames, output, model="formation", workers=2, resume=True, **choices)
    assert [row["id"] for row in csv_rows(output)] == by_hand(infos, **choices)


def test_failed_inputs_are_no_copies_of_each_other():
    summary = screen([salt(), "absent.cif", "gone.cif", salt()], unique=True, per_formula=1)
    assert [bool(row["error"]) for row in summary.rows] == [False, True, True]


def test_a_search_has_at_most_so_many_of_a_formula():
    every = search("Mg-O", budget=40, workers=1).rows
    firsts = {row["formula"]: row["id"] for row in reversed(every)}
    rows = search("Mg-O", budget=40, per_formula=1, workers=1).rows
    assert {row["formula"]: row["id"] for row in rows} == firsts
    assert len(rows) == len(firsts) < len(every)


def test_known_is_given_with_a_hull_and_refused_without():
    unheard_of = bulk("NaCl", "rocksalt", a=5.6).repeat((7, 1, 1))
    unheard_of.numbers[0] = 79
    assert [row["known"] for row in screen([salt(), unheard_of]).rows] == [True, False]
    assert "known" not in screen(salt(), hull="none").columns
    for asking in ({"where": "not known"}, {"sort": "known"}, {"columns": ["known"]}):
        with pytest.raises(CGCNNError, match="known needs a hull"):
            screen(salt(), hull="none", **asking)
    with pytest.raises(CGCNNError, match="known needs a hull"):
        search("Mg-O", budget=5, model="formation", where="not known")
    own = named(salt(), "own", known=False)
    assert screen(own, hull="none", where="not known").listed == 1


@pytest.mark.parametrize(
    "asking", [{"where": "space_group > 1"}, {"sort": "space_group"}, {"columns": "space_group"}]
)
def test_space_groups_are_given_where_they_are_asked_for(asking):
    crystals = [rutile(), bulk("Mg"), disguised(salt(), 0)]
    rows = screen(crystals, model="formation", top=3, **asking).rows
    groups = [(row["space_group"], row["space_group_symbol"]) for row in rows]
    assert groups == [(136, "P4_2/mnm"), (194, "P6_3/mmc"), (225, "Fm-3m")]


def test_only_the_warnings_of_listed_rows_count():
    squeezed = [named(bulk("Si", a=3 + i / 100), f"s{i}") for i in range(8)]
    crystals = [salt(), *squeezed]
    assert screen(crystals, where="has(Cl)").warned == 0
    summary = screen(crystals, top=4)
    assert summary.warned == len(summary.warnings) == 3
    assert all("(likewise s1, s2)" in str(group) for group in summary.warning_groups.values())


def test_a_warning_that_differs_only_in_its_values_is_one():
    total = Tally()
    for i in range(9):
        part = Tally()
        part.succeed(f"c{i}", [f"0.{i}5 eV/atom too low", f"no compound of F in F-{'OS'[i % 2]}"])
        total.add(part)
    total.succeed("last", ["a slab"])
    assert list(map(str, total.warning_groups.values())) == [
        "c0: 0.05 eV/atom too low (likewise c1, c2, c3, c4 and 4 more)",
        "c0: no compound of F in F-O (likewise c1, c2, c3, c4 and 4 more)",
        "last: a slab",
    ]
