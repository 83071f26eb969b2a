"""Whatever is done to a file, it gives a checked crystal or an error that is the file's own."""

import gzip
import json
import random
import re
from copy import deepcopy
from dataclasses import astuple

import ase.io
import numpy as np
import pytest
from format_samples import DOCUMENTS, NAMES, RUTILE, error_in, read_text, samples, written_by_ase

from ase_cgcnn.crystal.checks import checked
from ase_cgcnn.crystal.crystal import Failure
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.chunks import read_all
from ase_cgcnn.io.formats import extxyz, extxyz_batch, json_structures, poscar
from ase_cgcnn.io.formats.records import OUR_FAULT

pytestmark = pytest.mark.filterwarnings("ignore")
TRIALS = 120
JUNK = [
    *("nan", "inf", "1e999", "-1e308", "-1", "0", "9999999", "9" * 30, "²", "1/0", "3*", ""),
    *("\n", "'", '"', "?", ".", "=", "#", "(", ",", "\x00", "é", "loop_", "END", "&END", "X"),
]


def garbled(text, chance):
    for _ in range(chance.randint(1, 3)):
        pieces = re.split(chance.choice([r"([^\s=,\"<>]+)", r"(.+\n)", r"(.)"]), text)
        if len(pieces) > 1:
            place = chance.randrange(1, len(pieces), 2)
            other = pieces[chance.randrange(1, len(pieces), 2)]
            pieces[place] = chance.choice([chance.choice(JUNK), chance.choice(JUNK), "", other])
        text = "".join(pieces)
    return text[: chance.randrange(len(text) + 1)] if chance.random() < 0.2 else text


def assert_sound(result):
    if isinstance(result, Failure):
        assert OUR_FAULT not in result.error
    else:
        checked(result.cell, result.positions.clip(-1e5, 1e5), result.occupancies or result.numbers)
        assert np.isfinite(result.positions).all()


@pytest.mark.parametrize("name", NAMES)
def test_garbled_text(name):
    chance = random.Random(name)
    for _ in range(TRIALS):
        for result in read_text(name, garbled(samples()[name], chance)):
            assert_sound(result)


def test_ordinary_frames_read_together_as_they_do_alone():
    chance = random.Random("a.extxyz")
    clean = samples()["a.extxyz"].removeprefix("6\n")
    texts = [clean, *(garbled(clean, chance) for _ in range(1500))]
    indices, crystals = extxyz_batch.parse(texts)
    assert indices[0] == 0
    assert 30 < len(indices) < len(texts) / 2
    for index, crystal in zip(indices, crystals, strict=True):
        expected = extxyz.parse(texts[index])
        np.testing.assert_allclose(crystal.positions, expected.positions, atol=1e-12)
        expected.positions = crystal.positions
        np.testing.assert_equal(astuple(crystal), astuple(expected), texts[index])


@pytest.mark.parametrize("name", ["a.cif.gz", "a.traj", "a.db"])
def test_garbled_bytes(name, tmp_path):
    path = tmp_path / name
    ase.io.write(path, RUTILE)
    whole = path.read_bytes()
    chance = random.Random(name)
    for _ in range(30):
        content = bytearray(whole)
        for _ in range(chance.randint(1, 20)):
            content[chance.randrange(len(content))] = chance.randrange(256)
        path.write_bytes(content[: chance.choice([None, chance.randrange(len(content))])])
        results = list(read_all([str(path)]))
        assert results
        for result in results:
            assert_sound(result)


@pytest.mark.parametrize("name", DOCUMENTS)
def test_garbled_json(name):
    def places(value):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            if isinstance(value[key], dict | list):
                yield from places(value[key])

    chance = random.Random(name)
    for _ in range(TRIALS):
        document = deepcopy(DOCUMENTS[name])
        holder, key = chance.choice(list(places(document)))
        holder[key] = json.loads(chance.choice(["null", "[]", "{}", '"x"', "-1", "1e999", "[[1]]"]))
        try:
            crystal = json_structures.parse(document)
        except CGCNNError:
            continue
        assert_sound(crystal)


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"geometry.in"}))  # no count, no end
def test_a_file_that_lost_its_last_lines_is_not_silently_another_crystal(name):
    lines = samples()[name].splitlines(keepends=True)
    for count in range(len(lines)):
        for result in read_text(name, "".join(lines[:count])):
            assert_sound(result)
            if not isinstance(result, Failure) and not result.warnings:
                assert result.composition() == {22: 2, 8: 4}


@pytest.mark.parametrize("file_format", ["cfg", "cube", "jsv", "json", "lammps-data"])
def test_a_garbled_count_is_refused_before_memory_is_set_aside(file_format):
    text = re.sub(r"(?<![\d.:-])6(?![\d.:])", "9999999", written_by_ase(file_format), count=1)
    assert "declares" in error_in(f"a.{file_format}", text)


def test_a_crash_of_ours_is_not_blamed_on_the_file(monkeypatch):
    monkeypatch.setattr(poscar, "checked", lambda *_, **__: [][0])
    for name in ("POSCAR", "XDATCAR"):  # in parsing, and in splitting
        (failure,) = read_text(name, samples()[name])
        assert OUR_FAULT in failure.error
        assert "IndexError" in failure.error
        assert "damaged" not in failure.error
    (failure,) = read_text("POSCAR.gz", gzip.compress(samples()["POSCAR"].encode())[:-20])
    assert "damaged" in failure.error
