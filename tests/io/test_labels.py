import openpyxl
import pytest

from ase_cgcnn import CGCNNError
from ase_cgcnn.io.labels import LabelTable

CLEAN = "id,band_gap,kind\nmp-1,1.25,métal\nmp-2,,other\n"
EXPECTED = [{"band_gap": 1.25, "kind": "métal"}, {"kind": "other"}]


def table(folder, content):
    (folder / "labels.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return LabelTable(folder / "labels.csv")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=|\n" + CLEAN.replace(",", "|"),
        CLEAN.replace("1.25", '"1,25"'),
        "Gaps, second try\n\n" + CLEAN.replace("\n", ",,\n,,,,\n"),
        "ID , Band Gap , kind\nMP-1.CIF , 1.25 , métal\nmp-2.cif , NA , other\n",
        ",material_id,band_gap,kind\n0,mp-1,125e-2,métal\n1,mp-2,#N/A,other\n",
        CLEAN + CLEAN,
        CLEAN.replace("kind\n", "kind\n,eV,\n"),
        CLEAN.replace("kind\n", "kind\n-,eV,-\n"),
        CLEAN.replace("kind\n", "kind\n---,---,---\n[-],(eV),\u2014\n"),
        CLEAN.replace("1.25", "1.25D+00"),
        CLEAN.replace("1.25", "１．２５"),
    ],
)
def test_tables_as_people_save_them(content, tmp_path):
    labels = table(tmp_path, content)
    assert [labels.match(id)[1] for id in ("mp-1", "mp-2")] == EXPECTED


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Gaps"],
        [],
        ["id", "band_gap", "kind"],
        [1000041, 1.25, "métal"],
        ["mp-2", None, "other"],
    ):
        book.active.append(row)
    book.create_sheet("notes").append(["made on Monday"])
    book.save(tmp_path / "labels.xlsx")
    assert [
        LabelTable(tmp_path / "labels.xlsx").match(id)[1] for id in ("1000041", "mp-2")
    ] == EXPECTED


def test_negative_numbers_as_spreadsheets_write_them(tmp_path):
    labels = table(tmp_path, "id,y\na,(0.5)\nb,0.5-\nc,\u22120.5\n")
    assert [labels.match(id)[1] for id in "abc"] == [{"y": -0.5}] * 3


def test_values_keep_their_kind(tmp_path):
    labels = table(tmp_path, 'id,site,stable,size\n007,Na,TRUE,"1,234.5"\n7,NA,false,2\n')
    assert labels.match("007")[1] == {"site": "Na", "stable": True, "size": 1234.5}
    assert labels.match("7")[1] == {"stable": False, "size": 2}


def test_one_class_in_several_spellings(tmp_path):
    labels = table(tmp_path, "id,k\na,métal\nb,métal\nc,ME\u0301TAL\nd,Co\ne,CO\n")
    assert [labels.match(id).labels["k"] for id in "acde"] == ["métal", "métal", "Co", "CO"]


def test_serial_numbers_stay_text(tmp_path):
    labels = table(tmp_path, "id,batch,band_gap\na,007,01\nb,1E5,2\n")
    assert [labels.match(id).labels for id in "ab"] == [
        {"batch": "007", "band_gap": 1},
        {"batch": "1E5", "band_gap": 2},
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no column named id"),
        ("what,gap\na,1\nb,2\n", "no column named id"),
        ("a,1,5\nb,2,5\n", "no column named id"),
        ("id,gap\na,1,5\n", "line 2 has a value, '5', under no header"),
        ("id,gap,Gap\na,1,2\n", "two columns named gap"),
        ("id,gap\na,1\na.cif,2\n", "duplicate with other values on line 3"),
        ("id,gap\na,1\nb,2\nc,failed\n", "line 4 has 'failed'"),
        ('id,gap\na,"1,234"\n', "decimals or thousands"),
        ("id;gap\na;1,5\nb;2,5\nc;1.5\n", "among numbers"),
        ("a,1.5,2\nb,2.5\n", "no column named id"),
        ('id,k\na,"[1, 2]"\nb,"[2, 3]"\nc,failed\n', "line 4 has 'failed'"),
        ("id,gap\n,1\n", "has no id"),
        ("id,band_gap\na,1 eV\nb,2 eV\n", "line 2 has '1 eV'"),
    ],
)
def test_ambiguous_tables_are_refused(content, cause, tmp_path):
    with pytest.raises(CGCNNError, match=rf"labels\.csv.*{cause}"):
        table(tmp_path, content)


def test_what_does_not_pair_up_is_reported(tmp_path):
    labels = table(tmp_path, "a,1\nrun7,2\nlost,3\na,1\n")
    assert labels.match("POSCAR", "runs/run7/POSCAR") == ("run7", {"target": 2})
    assert [labels.match(id)[1] for id in ("a", "b")] == [{"target": 1}, {}]
    unmatched, without, duplicate = labels.report()
    assert [line.rpartition(": ")[2] for line in (unmatched, without, duplicate)] == [
        "lost",
        "b",
        "a",
    ]


@pytest.mark.parametrize(
    ("codec", "words", "title"),
    [
        ("gbk", ["类型", "金属", "绝缘体"], "GBK"),
        ("big5", ["類型", "金屬", "絕緣體"], "Big5"),
        ("shift_jis", ["種類", "金属", "絶縁体"], "Shift JIS"),
        ("euc_jp", ["タイプ", "金属", "はんどうたい"], "EUC-JP"),
        ("euc_kr", ["종류", "금속", "절연체"], "Korean"),
        ("cp1251", ["Тип", "металл", "диэлектрик"], "1251"),
        ("koi8_r", ["Тип", "металл", "диэлектрик"], "KOI8"),
        ("cp866", ["Тип", "металл", "диэлектрик"], "866"),
        ("cp1252", ["Größe (Å)", "é", "formação"], "Western"),
    ],
)
def test_code_pages_are_read_and_the_guess_is_stated(codec, words, title, tmp_path):
    name, first, second = words
    labels = table(tmp_path, f"id,{name}\na,{first}\nb,{second}\n".encode(codec))
    assert [labels.match(id).labels for id in "ab"] == [{name: first}, {name: second}]
    (note,) = labels.report()
    assert title in note


@pytest.mark.parametrize("cell", ['"[1, 2.5e0]"', "[1. 2.5]", '"(1, 2.5)"', "1 2.5"])
def test_a_vector_gives_a_label_for_each_component(cell, tmp_path):
    labels = table(tmp_path, f"id,k\na,{cell}\nb,\n")
    assert [labels.match(id).labels for id in "ab"] == [{"k_0": 1, "k_1": 2.5}, {}]


def test_a_matrix_is_numbered_twice_and_ragged_lists_are_named(tmp_path):
    labels = table(tmp_path, "id;m;q\na;[[1, 2], [3, nan]];[1, 2]\nb;;[1, 2, 3]\n")
    assert labels.match("a").labels == {"m_0_0": 1, "m_0_1": 2, "m_1_0": 3}
    assert "q is left out" in labels.report()[0]


def test_several_targets_with_no_header(tmp_path):
    labels = table(tmp_path, "a.vasp,1.0,2,3\nb.vasp,4,5,6\n")
    assert labels.match("b").labels == {"target_0": 4, "target_1": 5, "target_2": 6}


@pytest.mark.parametrize(
    ("row", "id", "source", "matches"),
    [
        ("mgo", "A/mgo", "runs/A/mgo/CONTCAR.gz", True),
        ("runs/mgo/", "mgo", "runs/mgo/OUTCAR", True),
        ("mgo", "mgo/POSCAR", "runs/mgo/POSCAR", False),
        ("mgo", "mgo/OUTCAR@0", "runs/mgo/OUTCAR", False),
        ("OUTCAR@0", "mgo/OUTCAR@0", "runs/mgo/OUTCAR", True),
        ("mgo/POSCAR", "mgo/POSCAR", "runs/mgo/POSCAR", True),
        ("mgo", "a", "runs/mgo/a.cif", False),
        ("mgo", "mgo.pwi", "runs/mgo.pwi", False),
        ("mgo.pwi", "mgo.pwi", "runs/mgo.pwi", True),
        ("a", "a@1", "a.extxyz", False),
        ("b/x.cif", "x", "set.zip/b/x.cif", True),
        ("x", "x#2", "many.extxyz", True),
        ("b\u00e9ryl", "be\u0301ryl", "be\u0301ryl.cif", True),
        ("mp-aaaaaaax", "mp-23", "", True),
    ],
)
def test_which_names_match_a_crystal(row, id, source, matches, tmp_path):
    labels = table(tmp_path, f"id,y\n{row},1\n")
    assert bool(labels.match(id, source).labels) == matches
