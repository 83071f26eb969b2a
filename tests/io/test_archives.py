"""Zip and tar; and every kind of collection when it is cut, garbled or far too large."""

import bz2
import gzip
import io
import json
import pickle
import struct
import subprocess
import sys
import tarfile
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest
from crystals import EXAMPLES, refusal, rutile, salt
from pymatgen.io.ase import AseAtomsAdaptor
from reading import read

from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.io import contents
from ase_cgcnn.io.containers import archives
from ase_cgcnn.io.formats.records import OUR_FAULT
from ase_cgcnn.io.inputs import InputStream

CIF = (EXAMPLES / "MgO.cif").read_bytes()
STRUCTURES = [AseAtomsAdaptor.get_structure(atoms) for atoms in (salt(), rutile())]
POSCAR = STRUCTURES[0].to(fmt="poscar").encode()
TABLE = pd.DataFrame({"id": ["p", "q"], "cif": [s.to(fmt="cif") for s in STRUCTURES], "y": [1, 2]})
GARBLINGS = 60
FRAME = b'1\nLattice="3 0 0 0 3 0 0 0 3"\nCu 0 0 0\n'


def zipped(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return buffer.getvalue()


def tarred(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, data in files.items():
            info = tarfile.TarInfo(name)
            if isinstance(data, str):
                info.type, info.linkname, data = tarfile.SYMTYPE, data, b""
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


PACKERS = {
    "a.zip": zipped,
    "stored.zip": lambda files: zipped(files, zipfile.ZIP_STORED),
    "bzip2.zip": lambda files: zipped(files, zipfile.ZIP_BZIP2),
    "lzma.zip": lambda files: zipped(files, zipfile.ZIP_LZMA),
    "a.tar": tarred,
    "a.tgz": lambda files: gzip.compress(tarred(files), mtime=0),
    "a.tar.bz2": lambda files: bz2.compress(tarred(files), 1),
    "misnamed": zipped,
}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("name", PACKERS)
def test_an_archive_reads_as_its_folder_would(name, streamed, tmp_path, monkeypatch):
    files = {
        "README.md": b"# Candidates\n",
        "__MACOSX/._gen_0.cif": b"\0\5",
        "inner.zip": zipped({"deep.cif": CIF}),
        "runs/nacl/CONTCAR.gz": gzip.compress(POSCAR),
        "runs/nacl/POSCAR": POSCAR,
        "table.csv": TABLE.to_csv().encode(),
        "tmp/bad.cif": CIF[:150],
        "tmp/gen_0.cif": CIF,
        "tmp/steps.extxyz": FRAME * 2,
    }
    for inner, data in files.items():
        (tmp_path / "folder" / inner).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "folder" / inner).write_bytes(data)
    (tmp_path / name).write_bytes(PACKERS[name](files))
    if streamed:  # as if every file in it were large
        monkeypatch.setattr(archives, "_IN_MEMORY", 0)
        monkeypatch.setattr(contents, "SMALL_FILE", 0)

    def summary(path, final):
        results, remarks = read(path, final)
        assert remarks == [f"{path}/README.md"]
        return [
            (r.id, r.source.removeprefix(str(path)), isinstance(r, Crystal) and r.composition())
            for r in results
        ]

    for final, count in ((False, 9), (True, 7)):
        assert summary(tmp_path / name, final) == summary(tmp_path / "folder", final)
        assert len(summary(tmp_path / name, final)) == count
    assert pickle.dumps(list(InputStream(tmp_path / name).chunks()))


def test_archives_of_one_name_keep_their_files_apart(tmp_path):
    for batch in "ab":
        (tmp_path / batch).mkdir()
        (tmp_path / batch / "cifs.zip").write_bytes(zipped({"gen_0.cif": CIF}))
    assert [crystal.id for crystal in read(tmp_path)[0]] == ["a/gen_0", "b/gen_0"]


def test_names_in_a_zip_from_windows(tmp_path):
    data = zipped({"ABCDEFGH.cif": CIF}).replace(b"ABCDEFGH", "氧化物样".encode("gbk"))
    (tmp_path / "a.zip").write_bytes(data)
    (crystal,), (note,) = read(tmp_path)
    assert crystal.id == "氧化物样"
    assert "Chinese" in note


def test_a_name_in_the_unicode_field_of_a_zip(tmp_path):
    """As 7-Zip and WinRAR write it. Python reads that field since 3.12."""
    name = "氧化物样.cif"
    info = zipfile.ZipInfo("ABCDEFGH.cif")
    field = struct.pack("<BI", 1, zlib.crc32(name.encode("gbk"))) + name.encode()
    info.extra = struct.pack("<HH", 0x7075, len(field)) + field
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(info, CIF)
    (tmp_path / "a.zip").write_bytes(buffer.getvalue().replace(b"ABCDEFGH.cif", name.encode("gbk")))
    assert [crystal.id for crystal in read(tmp_path)[0]] == ["氧化物样"]


def test_names_that_lead_outside_and_links_are_harmless(tmp_path):
    folder = tmp_path / "work"
    folder.mkdir()
    (tmp_path / "outside.cif").write_bytes(CIF)
    files = {"../up.cif": CIF, f"{tmp_path}/root.cif": CIF, "link.cif": "../outside.cif"}
    (folder / "a.tar").write_bytes(tarred(files))
    crystals, skipped = read(folder)
    assert [crystal.id for crystal in crystals] == ["up", "root"]
    assert crystals[0].source == f"{folder}/a.tar/up.cif"
    assert skipped == [f"{folder}/a.tar/link.cif"]
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.tar", "outside.cif", "work"]


def test_a_cut_tar_gives_what_it_has_and_says_so(tmp_path):
    whole = tarred({"a.cif": CIF, "b.cif": CIF})
    second = whole.index(b"b.cif")
    for end in (second, second + 100, second + 600):
        (tmp_path / "a.tar").write_bytes(whole[:end])
        first, *rest = read(tmp_path)[0]
        assert isinstance(first, Crystal)
        assert rest
        assert all("cut short" in failure.error for failure in rest)


def test_a_wrong_checksum_stops_a_tar_before_any_crystal(tmp_path):
    data = gzip.compress(tarred({"a.xyz": FRAME}), compresslevel=0).replace(b"Cu 0", b"Au 0")
    (tmp_path / "a.tgz").write_bytes(data)
    assert [type(result) for result in read(tmp_path)[0]] == [Failure]


def test_the_true_cause_is_given(tmp_path):
    data = bytearray(zipped({"a.cif": CIF}))
    data[data.index(b"PK\x01\x02") + 8] |= 1
    assert "password" in refusal(tmp_path / "a.zip", bytes(data))
    assert "no files in it" in refusal(tmp_path / "b.zip", zipped({}))
    assert "7-Zip" in refusal(tmp_path / "d.7z", b"7z\xbc\xaf'\x1c\0\4")
    assert "workbook" in refusal(tmp_path / "c.xlsx", zipped({"xl/workbook.xml": b""}))


def test_a_packed_tar_of_large_files_is_not_unpacked_anew_for_each(tmp_path, monkeypatch):
    (tmp_path / "a.tgz").write_bytes(PACKERS["a.tgz"]({f"{i}.xyz": FRAME for i in range(40)}))
    monkeypatch.setattr(archives, "_IN_MEMORY", 0)
    monkeypatch.setattr(contents, "SMALL_FILE", 0)
    opened = []
    open_unpacked = archives.open_unpacked
    monkeypatch.setattr(archives, "open_unpacked", lambda f: opened.append(f) or open_unpacked(f))
    assert len(read(tmp_path)[0]) == 40
    assert len(opened) < 10


def collections():
    dicts = TABLE.assign(cif=[structure.as_dict() for structure in STRUCTURES])
    files = {"a.cif": CIF, "b/POSCAR": POSCAR}
    yield from ((name, pack(files)) for name, pack in PACKERS.items())
    yield "a.csv", TABLE.to_csv().encode()
    yield "dicts.csv", dicts.to_csv().encode()
    yield "printed.csv", TABLE.assign(cif=list(map(str, STRUCTURES))).to_csv().encode()
    for orient in ("columns", "split", "table", "index"):
        yield f"{orient}.json", dicts.to_json(orient=orient).encode()
    yield "a.jsonl", dicts.to_json(orient="records", lines=True).encode()
    yield "a.parquet", None


COLLECTIONS = dict(collections())


@pytest.mark.parametrize("name", COLLECTIONS)
def test_cut_and_garbled_collections_give_crystals_or_our_errors(name, tmp_path):
    data = COLLECTIONS[name]
    if data is None:
        pytest.importorskip("pyarrow")
        data = TABLE.to_parquet()
    random = np.random.default_rng(0)
    marks = [*b'"{}[],:\n-0', 0, 255]
    length = len(data.rstrip(b"\0"))
    for trial in range(GARBLINGS):
        damaged = bytearray(data)
        place = random.integers(length)
        if trial % 4 == 0:
            del damaged[place:]
        elif trial % 4 == 1:
            del damaged[place : place + random.integers(1, 30)]
        else:
            damaged[place] = random.choice(marks) if trial % 4 == 2 else random.integers(256)
        (tmp_path / name).write_bytes(damaged)
        results, remarks = read(tmp_path / name)
        assert results or remarks
        for result in results:
            if isinstance(result, Failure):
                assert OUR_FAULT not in result.error
            else:
                assert np.isfinite(result.positions).all()
                assert abs(np.linalg.det(result.cell)) > 0


def test_json_with_any_value_anywhere_gives_crystals_or_our_errors(tmp_path):
    random = np.random.default_rng(0)
    odd = [None, "", 5, 10**400, True, [], {}, [[]], [None], {"a": {}}, [{"sites": 1}], "{'sites':"]
    dicts = TABLE.assign(cif=[structure.as_dict() for structure in STRUCTURES])
    for trial in range(4 * GARBLINGS):
        document = json.loads(
            dicts.to_json(orient=("columns", "split", "table", "index")[trial % 4])
        )
        parent = document
        while True:
            keys = list(parent) if isinstance(parent, dict) else range(len(parent))
            key = keys[random.integers(len(keys))]
            if not (parent[key] and isinstance(parent[key], dict | list)) or random.random() < 0.4:
                break
            parent = parent[key]
        parent[key] = odd[random.integers(len(odd))]
        (tmp_path / "a.json").write_text(json.dumps(document))
        errors = [r.error for r in read(tmp_path / "a.json")[0] if isinstance(r, Failure)]
        assert OUR_FAULT not in " ".join(errors)


def repeated(start, filler, megabytes):
    """gzip and bzip2 files may be joined end to end, which makes a bomb in no time."""
    block = gzip.compress(filler * (2**20 // len(filler)))
    return gzip.compress(start) + block * megabytes


def with_declared_size(data, size):
    data = bytearray(data)
    for mark, offset in ((b"PK\x03\x04", 22), (b"PK\x01\x02", 24)):
        place = data.index(mark) + offset
        data[place : place + 4] = size.to_bytes(4, "little")
    return bytes(data)


def bombs():
    huge = tarfile.TarInfo("a.cif")
    huge.size = 2**32
    long_name = tarfile.TarInfo("name")
    long_name.type, long_name.size = tarfile.GNUTYPE_LONGNAME, 2**31
    nested = CIF
    for depth in range(30):
        nested = zipped({"a.zip" if depth else "a.cif": nested})
    stored = zipped({"a.xyz": bz2.compress(bytes(2**23)) * 400}, zipfile.ZIP_STORED)
    as_bzip2 = stored.replace(b"\x14\0\0\0\0\0", b"\x14\0\0\0\x0c\0")
    inner = repeated(b"", b"\0", 200)
    return {
        "declared.zip": (with_declared_size(zipped({"a.cif": CIF}), 2**32 - 2), "unpacks to more"),
        "lying.zip": (with_declared_size(as_bzip2, 100), ""),
        "packed.zip": (zipped({f"{i}.cif.gz": inner for i in range(50)}), "unpacks to more"),
        "nested.zip": (nested, "within 3 others"),
        "huge.tgz": (repeated(huge.tobuf(), b"\0", 4096), "unpacks to more"),
        "name.tgz": (repeated(long_name.tobuf(), b"a", 2048), "beyond the limit"),
        "deep.json": (b"[" * 100_000, "nested too deeply"),
        "deep.jsonl": (b'{"sites":' * 100_000, "nested too deeply"),
        "lists.json.gz": (repeated(b'[{"sites":[', b"[],", 2048), "beyond the limit"),
        "space.json.gz": (repeated(b'{"sites":', b" ", 2048), "beyond the limit"),
        "rows.json.gz": (repeated(b"[", b"{},", 2048), "holds no structure"),
        "quote.csv.gz": (repeated(b'id,cif\na,"' + CIF, b"#" * 999 + b"\n", 2048), "limit"),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory with RLIMIT_AS")
def test_bombs_are_refused_under_a_cap_on_memory(tmp_path):
    cases = bombs()
    for name, (data, _) in cases.items():
        (tmp_path / name).write_bytes(data)
    script = """
import json, resource, sys
from ase_cgcnn.io.chunks import read_all
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**29,) * 2)
print(json.dumps({name: [r.error for r in read_all([name])] for name in sys.argv[1:]}))
"""
    command = [sys.executable, "-c", script, *cases]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    for name, errors in json.loads(done.stdout).items():
        assert cases[name][1] in errors[-1], name
        assert not any("memory" in error or OUR_FAULT in error for error in errors)
