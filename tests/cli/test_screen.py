import os
import re

import pytest
from crystals import EXAMPLES, csv_rows, salt
from typer.testing import CliRunner

from ase_cgcnn import CGCNNError
from ase_cgcnn_cli.console import show
from ase_cgcnn_cli.main import app
from ase_cgcnn_cli.rows import fitted_table
from ase_cgcnn_cli.tables import Table


def screen(*arguments):
    return CliRunner().invoke(app, ["screen", *map(str, arguments)], catch_exceptions=False)


def headers(result):
    """The words of each column's header, read downwards."""
    lines = result.stdout.partition("─")[0].splitlines()
    words = {}
    for line in lines:
        for cell in re.finditer(r"\S+( \S+)*", line):
            words.setdefault(cell.end(), []).append(cell.group())
    return [" ".join(words[end]).replace("_ ", "_") for end in sorted(words)]


def test_the_table_fits_80_columns_with_the_deciding_ones_first(tmp_path):
    salt().write(tmp_path / f"{'a-very-long-name-' * 6}.cif")
    result = screen(EXAMPLES, tmp_path)
    assert max(map(len, result.stdout.splitlines())) <= 80
    assert headers(result)[:4] == [
        "id",
        "formula",
        "stable_probability",
        "energy_above_hull eV/atom",
    ]
    assert "--columns" in result.stderr


def test_the_columns_that_chose_the_rows_come_before_the_rest():
    result = screen(EXAMPLES, "--where", "efermi > -9 and has(O)", "--sort", "poisson_ratio")
    assert headers(result)[2:5] == ["poisson_ratio", "efermi eV", "stable_probability"]


def test_every_column_that_chose_the_rows_is_shown_however_many():
    names = ["bulk_modulus", "shear_modulus", "efermi", "band_gap_low", "poisson_ratio", "band_gap"]
    result = screen(EXAMPLES, "--where", " and ".join(f"{name} > -99" for name in names))
    assert [header.split()[0] for header in headers(result)[2:]] == names


def test_the_terminal_calls_each_column_as_a_file_does(tmp_path):
    screen(EXAMPLES / "MgO.cif", "-o", tmp_path / "out.csv")
    shown = headers(screen(EXAMPLES / "MgO.cif", "--columns", "all"))
    assert {header.split()[0] for header in shown} <= csv_rows(tmp_path / "out.csv")[0].keys()
    assert "decomposition atom fractions" in shown


def test_calculated_rows_are_told_from_predicted_ones():
    def row(source, half_width):
        interval = {"gap": 1.0, "gap_low": 1 - half_width, "gap_high": 1 + half_width}
        return {"id": "a", "formula": "MgO", "warnings": [], **interval, "energy_source": source}

    mixed = fitted_table([row("predicted", 0.25), row("calculated", 0.0)], ["gap"], 20).table
    assert [cells[2:] for cells in mixed.rows] == [
        ["1.000\n±0.250", "predicted"],
        ["1.000", "calculated"],
    ]
    assert fitted_table([row("predicted", 0.25)], [], 80).table.header == ["id", "formula", "gap"]


def test_an_interval_that_a_plus_minus_would_take_below_zero_is_a_range():
    name = "dielectric_constant"
    row = {"id": "a", "formula": "SrHfO3", "warnings": None, "error": None}
    row |= {name: 40.0, f"{name}_low": 10.0, f"{name}_high": 160.0}
    assert "40.0 (10.0-160.0)" in fitted_table([row], [name], 80).table.markdown()


def test_chosen_columns():
    result = screen(EXAMPLES / "MgO.cif", "--columns", "is_metal, decomposition")
    assert re.search(r"MgO +MgO +no +1 MgO\n", result.stdout)
    assert "shear_modulus GPa" in headers(screen(EXAMPLES / "MgO.cif", "--columns", "all"))
    with pytest.raises(CGCNNError, match="band_gap"):
        screen(EXAMPLES / "MgO.cif", "--columns", "bandgap")


def test_a_mistake_in_the_columns_costs_no_row(tmp_path):
    result = CliRunner().invoke(app, ["screen", str(EXAMPLES / "MgO.cif"), "--columns", "bandgap"])
    assert result.exit_code and "MgO" in result.stdout
    result = screen(EXAMPLES / "MgO.cif", "--columns", "band_gap", "-o", tmp_path / "out.csv")
    assert "A file has every column" in result.stderr


def test_wide_characters_keep_a_table_straight(capsys):
    show(Table(["id", "gap\neV"], [["氧化镁", "4.4"], ["a", "10.0"]]))
    assert capsys.readouterr().out.splitlines()[:5] == [
        "         gap",
        "id        eV",
        "────────────",
        "氧化镁   4.4",
        "a       10.0",
    ]


def test_skipped_files_can_be_listed(tmp_path):
    salt().write(tmp_path / "a.cif")
    (tmp_path / "notes.txt").write_text("hello")
    assert "notes.txt" not in screen(tmp_path).stderr
    assert "notes.txt" in screen(tmp_path, "--list-skipped").stderr


def test_hulls_are_joined_and_only_final_structures_taken(tmp_path):
    for name, row in (("a", "Na2Cl,-1.4"), ("b", "NaCl2,-1.4")):
        (tmp_path / f"{name}.csv").write_text(f"formula,formation_energy_per_atom\n{row}\n")
    (tmp_path / "run").mkdir()
    for name in ("POSCAR", "CONTCAR"):
        salt().write(tmp_path / "run" / name, format="vasp")
    hulls = ["--hull", tmp_path / "a.csv", "--hull", tmp_path / "b.csv"]
    screen(tmp_path / "run", "--final", *hulls, "-o", tmp_path / "out.csv")
    (row,) = csv_rows(tmp_path / "out.csv")
    assert sorted(row["decomposition"].split(" + ")) == ["0.5 Na2Cl", "0.5 NaCl2"]


def test_a_console_that_has_only_ascii(cgcnn, tmp_path):
    salt().write(tmp_path / "Ångström-β.cif")
    squeezed = salt()
    squeezed.positions[1] = squeezed.positions[0] + 0.05
    squeezed.write(tmp_path / "squeezed.vasp")
    result = cgcnn("screen", tmp_path, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert result.returncode == 1, result.stderr
    assert r"Angstr\xf6m-\u03b2" in result.stdout
    assert "+/-" in result.stdout
    assert re.search(r"\d A\b", result.stderr)
