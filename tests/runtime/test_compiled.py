"""The cache of machine code."""

import importlib.util
import json
import logging
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from crystals import EXAMPLES, FORMATION

from ase_cgcnn import predict
from ase_cgcnn.nn.cpu import gated, lanes
from ase_cgcnn.runtime import code_cache

SOURCE = """
from ase_cgcnn.runtime.compiled import kernel

FACTOR = {factor}

@kernel
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports a tiny module anew, as another process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    code_cache._say_once.cache_clear()
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imported(factor=2):
        (tmp_path / "tiny.py").write_text(SOURCE.format(factor=factor))
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "tiny", module)
        spec.loader.exec_module(module)
        return module

    return imported


def how_it_ran(module):
    assert module.scaled(4) == 4 * module.FACTOR
    return "loaded" if module.scaled.stats.cache_hits else "compiled"


@pytest.mark.parametrize(
    "damage",
    [
        lambda code: b"",
        lambda code: code[:-50],
        lambda code: code[:900] + b"garbled!!" + code[909:],
    ],
    ids=["empty", "cut", "garbled"],
)
def test_a_damaged_cache_is_replaced(fresh, tmp_path, damage):
    assert [how_it_ran(fresh()) for _ in range(2)] == ["compiled", "loaded"]
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [how_it_ran(fresh()) for _ in range(2)] == ["compiled", "loaded"]


def test_code_is_not_used_after_its_source_or_a_constant_changes(fresh):
    assert [how_it_ran(fresh(factor)) for factor in (2, 3, 3)] == ["compiled", "compiled", "loaded"]
    module = fresh(3)
    module.FACTOR = 5
    assert how_it_ran(module) == "compiled"


def test_a_cache_that_cannot_be_written_is_done_without_and_that_is_said(fresh, tmp_path, caplog):
    caplog.set_level(logging.INFO, "ase_cgcnn")
    how_it_ran(fresh())
    assert "Compiling" in caplog.text
    assert "cannot be saved" not in caplog.text
    (file,) = tmp_path.rglob("*.nbc")
    file.unlink()
    file.mkdir()
    assert [how_it_ran(fresh()) for _ in range(2)] == ["compiled", "compiled"]
    assert caplog.text.count("cannot be saved") == 1


def test_beside_a_read_only_package_code_goes_to_the_users_cache(fresh, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    (tmp_path / "__pycache__").write_text("in the way")
    assert [how_it_ran(fresh()) for _ in range(2)] == ["compiled", "loaded"]
    assert list((tmp_path / "user").rglob("*.nbc"))


def test_a_kernel_is_compiled_anew_if_one_that_it_calls_has_changed(monkeypatch):
    before = code_cache._source(gated.__name__)
    monkeypatch.setattr(lanes, "_LARGEST_EXPONENT", 1.0)
    assert code_cache._source(gated.__name__) != before


def test_unlike_processors_each_keep_their_own_code(fresh, tmp_path, monkeypatch):
    codegen = fresh().scaled.targetctx.codegen()
    triple, name, features = codegen.magic_tuple()
    outcomes = []
    for own in (features, "+fma4", features, "+fma4"):
        monkeypatch.setattr(codegen, "magic_tuple", lambda own=own: (triple, name, own))
        outcomes.append(how_it_ran(fresh()))
    assert outcomes == ["compiled", "compiled", "loaded", "loaded"]
    assert len([path for path in (tmp_path / "cache").rglob("*") if path.is_file()]) == 2


def test_with_compiling_switched_off_the_numbers_are_the_same():
    path = str(EXAMPLES / "SrTiO3.cif")
    script = (
        f"import json, ase_cgcnn; row, = ase_cgcnn.predict({path!r})\n"
        f"print(json.dumps([row[{FORMATION!r}], row['energy_above_hull']]))"
    )
    switched_off = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=switched_off)
    (row,) = predict(path)
    expected = [row[FORMATION], row["energy_above_hull"]]
    np.testing.assert_allclose(json.loads(printed), expected, atol=1e-4)
