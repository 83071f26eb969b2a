import re
import shlex

import pytest
import typer.main
from crystals import ROOT
from typer.testing import CliRunner

import ase_cgcnn
from ase_cgcnn_cli.main import app

COMMANDS = typer.main.get_command(app).commands


def help_of(*command):
    return CliRunner().invoke(app, [*command, "--help"], catch_exceptions=False).stdout


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_help_ends_with_an_example_that_it_accepts(name):
    example = help_of(name).partition("Example:")[2]
    assert max(map(len, example.splitlines())) <= 80
    program, command, *arguments = shlex.split(example.replace("\\\n", ""))
    assert (program, command) == ("cgcnn", name)
    COMMANDS[name].make_context(name, arguments)  # raises for a wrong or a missing flag


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=" ".join)
def test_no_argument_or_option_shows_a_python_type(command):
    text = help_of(*command)
    assert "--help" in text
    assert not re.findall(r"<(?:bool|str|int|float|path|list)\b", text)


def test_an_argument_is_shown_by_its_name():
    usage, *rest = help_of("screen").splitlines()
    assert usage.endswith("screen [OPTIONS] INPUT...")
    assert any(line.startswith("  INPUT...  Structure files") for line in rest)


@pytest.mark.parametrize("command", ["evaluate --db a.h5", "explain a.cif", "embed a -o a.csv"])
def test_a_second_model_is_refused_where_only_one_is_used(command):
    result = CliRunner().invoke(app, [*command.split(), "--model", "all", "--model=formation"])
    assert result.exit_code == 2
    assert "takes one --model" in result.output


def test_the_list_of_commands_cuts_no_sentence_short():
    listed = " ".join(help_of().split())
    for command in COMMANDS.values():
        assert command.help.partition("\n")[0] in listed


def test_the_citation_names_this_version():
    assert f'\nversion: "{ase_cgcnn.__version__}"\n' in (ROOT / "CITATION.cff").read_text("utf-8")
