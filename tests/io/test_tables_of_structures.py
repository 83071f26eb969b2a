"""Tables with a structure in each row, as the programs that make them really write them."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from crystals import refusal
from monty.json import MontyEncoder
from pymatgen.core import Lattice, Structure
from pymatgen.entries.computed_entries import ComputedStructureEntry
from pymatgen.io.ase import AseAtomsAdaptor
from reading import read

from ase_cgcnn import CGCNNError
from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.io.chunks import read_chunk
from ase_cgcnn.io.containers import archives, json_stream
from ase_cgcnn.io.inputs import InputStream

ATOMS = [bulk("MgO", "rocksalt", a=4.2), bulk("Si", a=5.4), bulk("ZnO", "wurtzite", a=3.2, c=5.2)]
STRUCTURES = [AseAtomsAdaptor.get_structure(atoms) for atoms in ATOMS]
DICTS = [json.loads(structure.to_json()) for structure in STRUCTURES]
CIFS = [structure.to(fmt="cif") for structure in STRUCTURES]
IDS = ["007", "b-2", "c-3"]
GAPS = [4.5, 0.625, None]


def check(inputs, ids=IDS):
    crystals, _ = read(inputs)
    assert [crystal.id for crystal in crystals] == ids
    for crystal, atoms, gap in zip(crystals, ATOMS, GAPS, strict=True):
        assert isinstance(crystal, Crystal), crystal
        assert sorted(crystal.numbers) == sorted(atoms.numbers)
        assert abs(np.linalg.det(crystal.cell)) == pytest.approx(atoms.get_volume(), 1e-5)
        bond = np.linalg.norm(crystal.positions[0] - crystal.positions[1])
        assert bond > 1.5  # fractional and Cartesian were not mixed up
        assert crystal.labels.get("gap") == gap
    return crystals


def frame(structures, column="structure"):
    return pd.DataFrame({"gap": GAPS, column: pd.Series(structures), "material_id": IDS})


def jarvis(atoms):
    return {
        "lattice_mat": atoms.cell.tolist(),
        "coords": atoms.positions.tolist(),
        "elements": list(atoms.symbols),
        "cartesian": True,
    }


def optimade(atoms):
    return {
        "lattice_vectors": atoms.cell.tolist(),
        "cartesian_site_positions": atoms.positions.tolist(),
        "species_at_sites": list(atoms.symbols),
    }


def documents(make):
    return [make(*row) for row in zip(IDS, GAPS, DICTS, ATOMS, strict=True)]


def entry(id, gap, structure, atoms):
    data = {"mat_id": id, "gap": gap}
    return ComputedStructureEntry(Structure.from_dict(structure), -1.0, data=data)


def plain(id, gap, structure, atoms):
    return {"id": id, "gap": gap, "structure": structure}


INDEXED = frame(DICTS).set_index("material_id")
JSON_LAYOUTS = {
    **{
        f"pandas-{orient}": frame(DICTS).to_json(orient=orient)
        for orient in ("columns", "records", "split", "index", "table")
    },
    **{
        f"indexed-{orient}": INDEXED.to_json(orient=orient)
        for orient in ("columns", "split", "index", "table")
    },
    "lines": frame(DICTS, "initial_structure").to_json(orient="records", lines=True),
    "cif-columns": frame(CIFS, "my text").to_json(indent=2),
    "lists": frame(DICTS).to_dict(orient="list"),
    "matminer": frame(STRUCTURES).set_index("material_id").to_dict(orient="split"),
    "columns-last": dict(reversed(INDEXED.to_dict(orient="split").items())),
    "alexandria": {"entries": documents(entry)},
    "discovery": frame(documents(entry), "computed_structure_entry").to_dict(),
    "jarvis": documents(lambda id, gap, _, a: {"jid": id, "gap": gap or "na", "atoms": jarvis(a)}),
    "optimade": {
        "meta": {"data_returned": 3},
        "data": documents(
            lambda id, gap, _, a: {"id": id, "attributes": optimade(a) | {"gap": gap}}
        ),
    },
    "by-id": {doc.pop("id"): doc for doc in documents(plain)},
    "groups": {"train": documents(plain)[:2], "test": documents(plain)[2:]},
    "frames-by-material": {
        f"group-{i}": {doc.pop("id"): doc} for i, doc in enumerate(documents(plain))
    },
}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("layout", JSON_LAYOUTS)
def test_json_in_every_layout(layout, streamed, tmp_path, monkeypatch):
    if streamed:  # as if the file were long
        monkeypatch.setattr(json_stream, "SHORT", 40)
        monkeypatch.setattr(json_stream, "_READ", 7)
    content = JSON_LAYOUTS[layout]
    text = content if isinstance(content, str) else json.dumps(content, cls=MontyEncoder)
    (tmp_path / "a.json.gz").write_bytes(gzip.compress(text.encode()))
    check(tmp_path)


def test_one_structure_longer_than_what_is_decoded_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(json_stream, "SHORT", 40)
    monkeypatch.setattr(json_stream, "_READ", 7)
    (tmp_path / "a.json").write_text(json.dumps(DICTS[0]))
    (tmp_path / "b.json").write_text(json.dumps({"dos": [0] * 20_000, "structure": DICTS[1]}))
    crystals, _ = read(tmp_path)
    assert [(c.id, c.numbers.tolist()) for c in crystals] == [("a", [12, 8]), ("b", [14, 14])]
    assert crystals[1].left_out == ["dos"]


def test_a_long_column_is_never_cut_within_a_number_or_put_on_other_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(json_stream, "SHORT", 40)
    monkeypatch.setattr(json_stream, "_READ", 7)
    values = dict(enumerate(np.random.default_rng(0).normal(size=30).tolist()))
    table = {"structure": dict.fromkeys(values, jarvis(ATOMS[0])), "y": values}
    (tmp_path / "a.json").write_text(json.dumps(table))
    assert [crystal.labels["y"] for crystal in read(tmp_path)[0]] == list(values.values())
    table["y"] = dict(reversed(values.items()))
    assert "same order" in refusal(tmp_path / "a.json", json.dumps(table))


CELLS = {
    "cif": CIFS,
    "poscar": [structure.to(fmt="poscar") for structure in STRUCTURES],
    "json": list(map(json.dumps, DICTS)),
    "dict": DICTS,
    "object": STRUCTURES,
    "escaped": [text.replace("\n", "\\n") for text in CIFS],
    "escaped poscar": [structure.to(fmt="poscar").replace("\n", "\\n") for structure in STRUCTURES],
}


@pytest.mark.parametrize("cells", CELLS)
def test_csv_with_any_kind_of_cell(cells, tmp_path):
    frame(CELLS[cells]).to_csv(tmp_path / "a.csv")
    assert all(crystal.labels.keys() <= {"gap"} for crystal in check(tmp_path))


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";", "decimal": ",", "encoding": "utf-8-sig", "lineterminator": "\r\n"},
        {"sep": "\t", "encoding": "utf-16", "index": False},
        {"compression": "bz2", "na_rep": "NA"},
    ],
)
def test_csv_as_people_save_it(options, tmp_path):
    frame(CIFS, "cif").to_csv(tmp_path / "a.csv", **options)
    check(tmp_path / "a.csv")


def test_csv_with_a_title_units_and_a_late_code_page(tmp_path):
    table = frame(CIFS, "cif").assign(kind=["x" * 40_000, "金属", "绝缘体"])
    header, _, rows = table.to_csv(index=False).partition("\n")
    (tmp_path / "a.csv").write_bytes(f"Gaps,,,\n\n{header}\ncm-1,-,-,-\n{rows}".encode("gbk"))
    assert check(tmp_path / "a.csv")[2].labels["kind"] == "绝缘体"
    assert "Chinese" in read(tmp_path / "a.csv")[1][0]


def test_a_second_column_of_structures_and_lists_are_named(tmp_path):
    table = frame(CIFS, "cif").assign(elements=[["Mg", "O"]] * 3, k=[[1, 2.5]] * 3)
    table["ragged"] = [[[1], [2, 3]]] * 3
    table.insert(0, "cif.conv", CIFS[::-1])
    table.to_csv(tmp_path / "a.csv")
    first, *_ = check(tmp_path / "a.csv")
    assert first.labels == {"gap": 4.5, "elements": "['Mg', 'O']", "k_0": 1, "k_1": 2.5}
    assert first.left_out == ["ragged"]
    assert "not those under cif.conv" in read(tmp_path / "a.csv")[1][0]


def test_the_relaxed_structure_leads_and_its_lack_is_told():
    table = pd.DataFrame({"initial_structure": DICTS[:2], "final_structure": [DICTS[2], None]})
    relaxed, unrelaxed = read(table)[0]
    assert (len(relaxed.numbers), relaxed.warnings) == (4, [])
    assert "no structure under final_structure" in unrelaxed.warnings[0]


def test_a_printed_structure_keeps_its_disorder(tmp_path):
    sites = [{"Mg2+": 0.75, "Ni2+": 0.25}, "O2-"]
    mixed = Structure(
        Lattice.cubic(2.6), sites, [[0] * 3, [0.5] * 3], site_properties={"q": [1, 2]}
    )
    pd.DataFrame({"structure": pd.Series([mixed])}).to_csv(tmp_path / "a.csv")
    (crystal,) = read(tmp_path / "a.csv")[0]
    assert crystal.occupancies == [{12: 0.75, 28: 0.25}, {8: 1.0}]


@pytest.mark.parametrize("cells", ["cif", "json", "optimade", "struct"])
def test_parquet(cells, tmp_path):
    pytest.importorskip("pyarrow")
    if cells == "optimade":
        table = pd.DataFrame(map(optimade, ATOMS)).assign(gap=GAPS, immutable_id=IDS)
    else:
        structures = list(map(jarvis, ATOMS)) if cells == "struct" else CELLS[cells]
        table = frame(structures).set_index("material_id")
    table["classes"] = pd.Categorical([1, 2, 1])
    table["lists"] = [["a"], None, ["b", "c"]]
    table.to_parquet(tmp_path / "a.parquet", row_group_size=2)
    check(tmp_path)


def test_tables_in_python():
    for structures in (STRUCTURES, CIFS, DICTS, documents(entry)):
        check(frame(structures))
    table = frame([None] * 3).set_index("material_id")
    table["structure"] = np.fromiter(ATOMS, dtype=object)
    check([table])
    check(documents(entry))
    assert [crystal.id for crystal in read(table["structure"])[0]] == IDS
    assert [crystal.id for crystal in read(dict(zip(IDS, ATOMS, strict=True)))[0]] == IDS
    (failure,) = read(table[["gap"]])[0]
    assert "this DataFrame (gap) holds no crystal" in failure.error


def test_rows_with_no_id_are_numbered_in_their_file(tmp_path):
    frame(DICTS).drop(columns="material_id").to_json(tmp_path / "a.json")
    check(tmp_path, ids=["a@0", "a@1", "a@2"])


def test_a_count_yields_to_a_structures_own_id_and_a_second_id_is_a_label():
    own = DICTS[0] | {"properties": {"id": "own"}}
    assert [c.id for c in read(pd.DataFrame({"structure": [own, DICTS[1]]}))[0]] == ["own", "1"]
    (crystal,) = read({"id": 7, "material_id": "mp-1", "structure": own})[0]
    assert (crystal.id, crystal.labels) == ("7", {"material_id": "mp-1"})


def test_cells_keep_their_kind_and_a_comma_that_may_group_is_no_decimal_mark(tmp_path):
    header = "cif\tBand Gap\tsize\tstable\tsite\tk"
    (tmp_path / "a.tsv").write_text(f'{header}\n"{CIFS[0]}"\t4,5\t1,234\tTRUE\tNa\tinf\n')
    labels = read(tmp_path)[0][0].labels
    assert labels == {"band_gap": 4.5, "size": "1,234", "stable": True, "site": "Na"}


def test_a_row_with_a_cell_too_many_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text(f'id,cif,gap\nx-1,"{CIFS[0]}",4,5\nb,"{CIFS[1]}",1\n')
    refused, sound = read(tmp_path)[0]
    assert "(x-1): its row has 4 cells under 3 headers" in refused.error
    assert sound.labels == {"gap": 1}


@pytest.mark.parametrize("repeated", ["rows", "text", "text in a list", "values"])
def test_parquet_that_unpacks_beyond_the_limit(repeated, tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED", 10**6)
    long_cif = CIFS[0] + "#" * 10**5
    columns = {
        "rows": {"cif": CIFS[:1] * 2000},
        "text": {"cif": [long_cif] * 100},
        "text in a list": {"cif": CIFS[:1], "others": [[{"cif": long_cif}] * 100]},
        "values": {"cif": CIFS[:1], "zeros": [np.zeros(10**6, np.int8)]},
    }
    pd.DataFrame(columns[repeated]).to_parquet(tmp_path / "a.parquet", compression="gzip")
    (failure,) = read(tmp_path)[0]
    assert "unpacks to more than its limit" in failure.error


def test_optimades_lines_that_are_no_structures_are_passed_over(tmp_path):
    lines = [
        {"x-optimade": {"api_version": "1.2.0"}},
        {"meta": {"data_returned": 3}},
        {"type": "info", "id": "structures", "properties": dict.fromkeys(optimade(ATOMS[0]), "")},
        *[{"type": "references", "id": "r", "attributes": {"title": "On salts"}}] * 1001,
        *({"type": "structures"} | entry for entry in JSON_LAYOUTS["optimade"]["data"]),
    ]
    text = "\n".join(map(json.dumps, lines))
    (tmp_path / "a.jsonl").write_text(text)
    check(tmp_path)
    (tmp_path / "a.jsonl").write_text(text[:-9])
    assert "cut short" in read(tmp_path)[0][-1].error


def test_any_number_of_empty_rows_and_a_long_header(tmp_path):
    features = pd.DataFrame(0, range(3), [f"feature {i} {'x' * 100}" for i in range(400)])
    text = features.join(frame(CIFS, "cif")).to_csv(index=False)
    (tmp_path / "a.csv").write_text(text + ",,\n" * 1200)
    check(tmp_path)
    (tmp_path / "a.jsonl").write_text(JSON_LAYOUTS["lines"] + "\n" * 1200)
    check(tmp_path / "a.jsonl")


@pytest.mark.parametrize("orient", ["csv", "columns", "index"])
def test_a_bad_row_keeps_its_id_and_the_rest_go_on(orient, tmp_path):
    table = frame([None, CIFS[1].replace("_cell_length_b", "_x"), CIFS[2]])
    if orient == "csv":
        table.to_csv(tmp_path / "a.csv")
    else:
        table.to_json(tmp_path / "a.json", orient=orient)
    results, _ = read(tmp_path)
    assert [result.id for result in results] == IDS
    assert [type(result) for result in results] == [Failure, Failure, Crystal]
    assert "(007): holds no structure" in results[0].error


def test_other_tables_are_skipped_in_a_folder_and_refused_by_name(tmp_path):
    assert "no column of structures" in refusal(tmp_path / "a.csv", "id,cif\na,a.cif\n")
    assert "holds no structure" in refusal(tmp_path / "b.json", '[{"a": 1}]')
    assert "not valid JSON" in refusal(tmp_path / "c.json", '{"a": ')
    assert read(tmp_path) == ([], [str(path) for path in sorted(tmp_path.iterdir())])
    (tmp_path / "d.json").write_text(json.dumps(DICTS)[:-9])
    assert "cut short" in read(tmp_path)[0][0].error


def test_a_csv_cut_between_two_sites_gives_no_smaller_crystal(tmp_path):
    text = pd.DataFrame({"id": IDS, "cif": CIFS}).to_csv(index=False)
    (tmp_path / "a.csv").write_text(text[: text.rindex("  O  O")])
    assert [type(result) for result in read(tmp_path)[0]] == [Crystal, Crystal, Failure]


def test_a_table_of_structures_is_never_overwritten(tmp_path):
    (tmp_path / "in.jsonl").write_text(JSON_LAYOUTS["lines"])
    (tmp_path / "out.jsonl").write_text('{"id": "a", "band_gap": 1.0, "warnings": []}\n')
    InputStream(tmp_path).check_not_an_input(tmp_path / "out.jsonl")
    with pytest.raises(CGCNNError, match="is also an input"):
        InputStream(tmp_path).check_not_an_input(tmp_path / "in.jsonl")


def test_a_generator_is_read_lazily_and_may_change_its_atoms():
    made = []

    def strained():
        atoms = bulk("Cu", a=3.6)
        while True:
            atoms.cell *= 1.001
            atoms.info = {"late": 1.5} if len(made) == 450 else {}
            made.append(atoms.get_volume())
            yield atoms

    stream = InputStream(strained())
    assert stream.label_names(["late"]) == {"late": "number"}
    assert len(made) < 1000
    first = read_chunk(next(stream.chunks())).crystals
    assert first.ids[:2] == ["crystal 0", "crystal 1"]
    np.testing.assert_allclose(abs(np.linalg.det(first.cells)), made[: len(first)])


def test_results_that_ase_read_are_labels_until_the_atoms_move():
    atoms = bulk("Si")
    atoms.calc = SinglePointCalculator(atoms, energy=-10.5, forces=np.zeros((2, 3)))
    (crystal,) = read(atoms)[0]
    assert (crystal.labels, crystal.left_out) == ({"energy": -10.5}, ["forces"])
    atoms.rattle(0.1)
    assert read(atoms)[0][0].labels == {}


def test_what_is_no_input_gets_our_error():
    with pytest.raises(CGCNNError, match="of type int"):
        InputStream(5)
    assert "NoneType is not a crystal" in read([None])[0][0].error


def test_the_shared_collections(shared):
    files = shared / "cases" / "structures" / "files"
    tables = ["cif-column.csv", "cifs.zip", "frame-columns.json", "initial-structure.jsonl"]
    for name in [*tables, "jarvis.json", "optimade.json"]:
        crystals, _ = read(files / name)
        assert [crystal.id for crystal in crystals] == ["a-1", "a-2", "a-3"], name
        assert crystals[0].composition() == {12: 1, 8: 1}
    assert [c.labels["band_gap"] for c in read(files / "frame-split.json")[0]] == [4.4, 5.0, 0.6]
    for name in ("list_under_a_key.json", "structure_after_long_data.json"):
        assert read(f"{files}/{name[:-1]}*")[0][0].composition() == {55: 1, 17: 1}
