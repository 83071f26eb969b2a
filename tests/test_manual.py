"""The manual is true of the code: its links lead somewhere, and its examples run."""

import dataclasses
import doctest
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import interface
import pytest
from crystals import ROOT
from typer.testing import CliRunner

import ase_cgcnn
from ase_cgcnn.training.config import Config, configure, read_settings
from ase_cgcnn_cli.main import app

PAGES = ["README.md", *(f"docs/{path.name}" for path in sorted((ROOT / "docs").glob("*.md")))]


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    monkeypatch.chdir(tmp_path)


def blocks(language, text):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)


@pytest.mark.filterwarnings("ignore::ase_cgcnn.CGCNNWarning")
@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_and_blocks(page, in_a_clone):
    """`sh` blocks run first, then `python` ones. `bash` and `console` ones need more than this."""
    text = (ROOT / page).read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert ((ROOT / page).parent / link).exists(), link
    for block in blocks("sh", text):
        for line in block.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program == "cgcnn":
                result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                assert result.exit_code == 0, (line, result.output)
            else:
                assert program == "python"
                subprocess.run([sys.executable, *arguments], check=True)
    exec(compile("\n".join(blocks("python", text)), page, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES)
def test_the_source_files_and_flags_that_a_page_names_exist(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    for path in re.findall(r"[` ]((?:[\w.]+/)+\w+\.py)\b", text):
        assert (ROOT / path).exists() or (ROOT / "ase_cgcnn" / path).exists(), path
    commands = interface.commands()
    for command, arguments in re.findall(r"\bcgcnn ([a-z]+) ([^`\n]*)", text.replace("\\\n", "")):
        if command in commands:
            flags = re.findall(r"(?<!\S)--[a-z-]+", arguments.partition("&&")[0])
            assert set(flags) <= {*commands[command], "--help"}, (command, arguments)


def test_the_example_config_has_every_key_at_its_default():
    path = ROOT / "docs" / "examples" / "config.toml"
    assert configure(read_settings(path), None) == Config()
    with_examples = re.sub(r"(?m)^# (?=\w+ = )", "", path.read_text(encoding="utf-8"))
    settings = read_settings(tomllib.loads(with_examples))
    defaults = dataclasses.asdict(Config())
    assert settings.keys() == defaults.keys()
    for table in ("graph", "model", "training", "augment"):
        assert settings[table].keys() == defaults[table].keys()


def test_every_public_name_is_introduced():
    introduction = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in ase_cgcnn.__all__ if f"`{name}" not in introduction] == []


@pytest.mark.filterwarnings("ignore::ase_cgcnn.CGCNNWarning")
@pytest.mark.parametrize("name", ase_cgcnn.__all__)
def test_a_docstrings_example_gives_what_it_shows(name, in_a_clone):
    public = getattr(ase_cgcnn, name)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {name: public}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0


def test_the_notebook_runs(tmp_path):
    nbclient = pytest.importorskip("nbclient", reason="runs notebooks")
    nbformat = pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "docs" / "examples" / "discovery.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("assert after < before, (after, before)"))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
