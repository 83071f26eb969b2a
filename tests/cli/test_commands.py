import re
import shutil
import subprocess
import sys

import pytest
from crystals import EXAMPLES, FORMATION, csv_rows, salt


def test_exit_statuses_and_streams(cgcnn, tmp_path):
    (tmp_path / "bad.cif").write_text("data_x\n")
    good, bad = EXAMPLES / "MgO.cif", tmp_path / "bad.cif"
    results = [
        cgcnn("screen", *inputs) for inputs in ([good], [good, bad], [bad], [good, "--model", "x"])
    ]
    assert [result.returncode for result in results] == [0, 1, 2, 2]
    assert re.search(r"MgO +MgO .* -3\.\d", results[0].stdout)
    assert "bad.cif: has no cell" in results[1].stderr
    assert not any("Traceback" in result.stderr or "Error" in result.stdout for result in results)


def test_a_filter_hides_a_failed_row_but_not_its_error(cgcnn, tmp_path):
    result = cgcnn(
        "screen", EXAMPLES, "missing.cif", "--where", "has(Si)", "-o", tmp_path / "a.csv"
    )
    assert (result.returncode, [row["id"] for row in csv_rows(tmp_path / "a.csv")]) == (1, ["Si"])
    assert "missing.cif: no such file" in result.stderr


def test_ids_stay_text_in_the_terminal(cgcnn, tmp_path):
    for name in ("[bold]a:smile:", "b\x1b[2J"):
        salt().write(tmp_path / f"{name}.cif")
    shown = cgcnn("screen", tmp_path).stdout
    assert "[bold]a:smile:" in shown
    assert r"b\x1b[2J" in shown


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import ase_cgcnn, ase_cgcnn_cli.main", ["torch", "numpy", "ase"]),
        (
            f"import ase_cgcnn; ase_cgcnn.build({str(EXAMPLES)!r}, 'a.h5', workers=1)",
            ["torch", "pymatgen"],
        ),
        (
            f"import ase_cgcnn; ase_cgcnn.screen({str(EXAMPLES)!r}, workers=1)",
            ["pymatgen", "matplotlib"] + ["torch"] * (not shutil.which("nvidia-smi")),
        ),
    ],
)
def test_heavy_imports_stay_out(code, absent, tmp_path):
    script = f"{code}; import sys; print([name for name in {absent} if name in sys.modules])"
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path
    )
    assert result.stdout == "[]\n", result.stderr


def test_train_ends_with_errors_beside_those_of_the_mean(cgcnn, toy_store, tmp_path):
    result = cgcnn("train", "--db", toy_store, "--epochs", 2, cwd=tmp_path)
    assert re.search(rf"{FORMATION} \(eV/atom\) +test +MAE +16 +[\d.]+ +[\d.]+", result.stdout)
    assert "epoch 2/2" in result.stderr
    assert "2 epochs on 128 crystals" in cgcnn("info", tmp_path / "model.safetensors").stdout
