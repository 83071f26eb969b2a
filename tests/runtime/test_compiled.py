"""The cache of machine code, putting off compiling, and life without a compiler."""

import importlib.util
import json
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from crystals import EXAMPLES, FORMATION, csv_rows

from ase_cgcnn import CGCNNWarning, predict
from ase_cgcnn.runtime import code_cache, compiled
from ase_cgcnn.runtime.parallel import mapped

SOURCE = """
from ase_cgcnn.runtime.compiled import kernel

FACTOR = {factor}

@kernel
def scaled(x):
    return FACTOR * x

@kernel
def untypable(x):
    return len({{x, "text"}})
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports a tiny module anew, as another process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiled, "_process", compiled._ProcessState())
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
    stats = module.scaled.dispatcher.stats
    return "loaded" if stats.cache_hits else "compiled" if stats.cache_misses else "as Python"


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


def test_a_cache_that_cannot_be_written_is_done_without(fresh, tmp_path):
    how_it_ran(fresh())
    (file,) = tmp_path.rglob("*.nbc")
    file.unlink()
    file.mkdir()
    assert [how_it_ran(fresh()) for _ in range(2)] == ["compiled", "compiled"]


def test_unlike_processors_each_keep_their_own_code(fresh, tmp_path, monkeypatch):
    codegen = code_cache.cpu_target.target_context.codegen()
    triple, name, features = codegen.magic_tuple()
    monkeypatch.setattr(code_cache, "_machine", code_cache._machine.__wrapped__)
    outcomes = []
    for own in (features, "+fma4", features, "+fma4"):
        monkeypatch.setattr(codegen, "magic_tuple", lambda own=own: (triple, name, own))
        outcomes.append(how_it_ran(fresh()))
    assert outcomes == ["compiled", "compiled", "loaded", "loaded"]
    assert len([path for path in (tmp_path / "cache").rglob("*") if path.is_file()]) == 2


def test_a_little_work_runs_as_python_until_there_has_been_more(fresh):
    module = fresh()
    outcomes = []
    for _ in range(2):
        with compiled.python_if_small(compiled._SITES_AS_PYTHON - 1):
            outcomes.append(how_it_ran(module))
    assert outcomes == ["as Python", "compiled"]


def test_what_was_put_off_is_compiled_before_workers_start(fresh):
    module = fresh()
    with compiled.python_if_small(1):
        assert how_it_ran(module) == "as Python"
    with mapped(abs, [1, 2], workers=2):
        assert module.scaled.dispatcher.signatures


def test_a_function_that_does_not_compile_runs_as_python_with_one_warning(fresh):
    module = fresh()
    with pytest.warns(CGCNNWarning, match="numba cannot compile here") as caught:
        assert [module.untypable(1), module.untypable("text")] == [2, 1]
    assert len(caught) == 1


def test_first_use_says_that_it_compiles_and_gives_the_usual_numbers(cgcnn, tmp_path):
    """Graphs and the hull run as Python there, and compiled here."""
    paths = [EXAMPLES / "SrTiO3.cif", EXAMPLES / "GaN.cif"]
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        cgcnn("screen", *paths, "-o", tmp_path / n, env=cold) for n in ("a.csv", "b.csv")
    )
    assert "Compiling" in first.stderr
    assert "Compiling" not in second.stderr
    assert not list(tmp_path.rglob("neighbours.*.nbc"))
    expected = predict(paths * 20)[-2:]
    for row, usual in zip(csv_rows(tmp_path / "a.csv"), expected, strict=True):
        assert row["decomposition"] == usual["decomposition"]
        assert float(row["energy_above_hull"]) == pytest.approx(
            usual["energy_above_hull"], abs=1e-4
        )


@pytest.mark.parametrize(
    "fault",
    [
        "sys.modules['numba'] = None",
        "import numba.core.dispatcher as d; d.Dispatcher.compile = lambda *_: 1 / 0",
    ],
    ids=["no import", "no compiling"],
)
def test_without_a_compiler_it_predicts_through_torch_and_says_so(fault):
    path = str(EXAMPLES / "SrTiO3.cif")
    script = (
        f"import sys; {fault}\n"
        f"import json, ase_cgcnn; row, = ase_cgcnn.predict({path!r})\n"
        f"print(json.dumps([row[{FORMATION!r}], row['energy_above_hull'], 'torch' in sys.modules]))"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stderr.count("numba cannot compile here") == 1, result.stderr
    (row,) = predict(path)
    np.testing.assert_allclose(
        json.loads(result.stdout), [row[FORMATION], row["energy_above_hull"], True], atol=1e-4
    )
