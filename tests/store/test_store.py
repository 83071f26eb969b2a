import shutil
import signal

import ase.io
import h5py
import numpy as np
import pytest
from crystals import labelled, rutile, salt

from ase_cgcnn import CGCNNError, build, info
from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.graph.construct import graph_of
from ase_cgcnn.graph.graphs import FIELDS, Graphs
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.store import writer
from ase_cgcnn.store.reader import Store


def test_structures_graphs_and_labels_come_back(toy_file, toy_store):
    frames, run = ase.io.read(toy_file, ":"), np.array([3, 4, 90])
    with Store(toy_store) as store:
        assert store.ids() == [atoms.info["id"] for atoms in frames]
        assert store.label("family").tolist() == [atoms.info["family"] for atoms in frames]
        np.testing.assert_array_equal(
            store.label("bulk_modulus"), [a.info.get("bulk_modulus", np.nan) for a in frames]
        )
        expected = Graphs.join([graph_of(from_object(frames[at]), GraphSettings()) for at in run])
        for name in FIELDS:
            np.testing.assert_array_equal(getattr(store.graphs(run), name), getattr(expected, name))
        for at, crystal in zip(run, store.crystals(run), strict=True):
            np.testing.assert_array_equal(crystal.positions, frames[at].positions)


def test_labels_that_come_late_stop_early_or_change_kind(tmp_path):
    frames = labelled(2000)  # more than one write
    frames[0].info |= {"a/b": 1.5, "flag": True, "mixed": 3}
    frames[-1].info |= {"late": "yes", "mixed": "three"}
    ase.io.write(tmp_path / "a.extxyz.gz", frames)
    summary = build(tmp_path / "a.extxyz.gz", tmp_path / "a.h5")
    kinds, (note,) = summary.labels, summary.notes
    assert note.startswith("mixed has both numbers and text")
    assert [kinds[name] for name in ("a/b", "flag", "mixed", "late")] == [
        "number",
        "boolean",
        "text",
        "text",
    ]
    with Store(tmp_path / "a.h5") as store:
        assert store.label("mixed").tolist() == ["3", *[""] * 1998, "three"]
        assert store.label("late").tolist() == [*[""] * 1999, "yes"]
        np.testing.assert_array_equal(store.label("a/b"), [1.5, *[np.nan] * 1999])


def test_the_authors_layout_and_a_bad_file_among_it(tmp_path):
    salt().write(tmp_path / "1000041.cif")
    rutile().write(tmp_path / "7.cif")
    (tmp_path / "8.cif").write_text("data_8\n")
    (tmp_path / "atom_init.json").write_text('{"1": [0, 1]}')
    (tmp_path / "id_prop.csv").write_text("7,2.0\n1000041,1.0\n8,3.0\n")
    summary = build(tmp_path, tmp_path / "a.h5")
    assert (summary.done, summary.failed, summary.skipped) == (2, 1, 2)
    assert "1 unmatched ids" in summary.notes[0]
    with Store(tmp_path / "a.h5") as store:
        assert dict(zip(store.ids(), store.label("target"), strict=True)) == {
            "1000041": 1.0,
            "7": 2.0,
        }


def test_a_build_that_can_do_nothing_keeps_the_old_store(toy_file, toy_store, tmp_path):
    shutil.copy(toy_store, tmp_path / "a.h5")
    (tmp_path / "other.csv").write_text("id,y\nnobody,1\n")
    with pytest.raises(CGCNNError, match="no crystal could be used"):
        build(tmp_path / "missing.cif", tmp_path / "a.h5")
    with pytest.raises(CGCNNError, match="none of its ids"):
        build(toy_file, tmp_path / "a.h5", labels=tmp_path / "other.csv")
    assert (tmp_path / "a.h5").read_bytes() == toy_store.read_bytes()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.h5", "other.csv"]


def test_damaged_and_newer_stores_are_refused(toy_store, tmp_path):
    path, whole = tmp_path / "a.h5", toy_store.read_bytes()
    with h5py.File(toy_store) as file:
        at = file["graphs/distance"].id.get_chunk_info(0).byte_offset + 40
    for damaged in (whole[: len(whole) // 2], b"text", whole[:at] + b"\1\2\3" + whole[at + 3 :]):
        path.write_bytes(damaged)
        with pytest.raises(CGCNNError, match=r"a\.h5: is damaged"):
            info(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file["graphs/neighbour"][-1] = 10**6
    with pytest.raises(CGCNNError, match="do not hold together"):
        info(path)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(CGCNNError, match=r"newer version.*Upgrade"):
        info(path)


def test_ctrl_c_inside_an_hdf5_write_is_not_swallowed(toy_file, tmp_path, monkeypatch):
    write = writer._FailsLater.write

    def interrupted(file, data):
        if len(data) > 10_000:
            signal.raise_signal(signal.SIGINT)
        return write(file, data)

    monkeypatch.setattr(writer._FailsLater, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        build(toy_file, tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_store_that_is_open_in_h5py_is_read(mode, toy_store, tmp_path):
    shutil.copy(toy_store, tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", mode) as file:
        with Store(tmp_path / "a.h5") as store:
            assert store.ids()[0] == "toy-0"
        assert len(file["id"]) == 160  # and it stays open there
        if mode == "r+":  # a copy is marked as a file that another program is writing is
            file.flush()
            shutil.copy(tmp_path / "a.h5", tmp_path / "b.h5")
            with pytest.raises(CGCNNError, match="open for writing in another program"):
                Store(tmp_path / "b.h5")
