"""What a release made public keeps working, and all that is public is documented."""

import ast
import dataclasses
import inspect
import json
import re
import sys
import tomllib
import typing
from importlib.metadata import packages_distributions
from operator import attrgetter

import interface
import pytest
from crystals import ROOT
from typer.testing import CliRunner

import ase_cgcnn
from ase_cgcnn_cli.main import app

RELEASES = ["0.1.0", "0.2.0", "0.3.0"]


def interface_of(release):
    path = ROOT / "tests" / "fixtures" / f"interface-{release}.json"
    return json.loads(path.read_text(encoding="utf-8"))


@pytest.fixture(params=RELEASES)
def released(request):
    return interface_of(request.param)


def test_released_calls_still_bind_to_the_same_parameters(released):
    for name, promised in released["functions"].items():
        present = interface.parameters(attrgetter(name)(ase_cgcnn))
        for parameter, was in promised.items():
            now = present[parameter]
            assert was["position"] in (None, now["position"]), (name, parameter)
            assert was["default"] in (None, now["default"]), (name, parameter)
        for parameter, now in present.items():
            assert not now["required"] or promised[parameter]["required"], (name, parameter)


def test_released_errors_keep_their_base_classes():
    assert issubclass(ase_cgcnn.CGCNNError, ValueError)
    assert issubclass(ase_cgcnn.CGCNNWarning, UserWarning)


def test_released_command_lines_still_parse(released):
    commands = interface.commands()
    for name, promised in released["commands"].items():
        for flag, was in promised.items():
            now = commands[name][flag]
            assert now["takes_value"] == was["takes_value"], (name, flag)
            assert now["repeats"] or not was["repeats"], (name, flag)
        for flag, now in commands[name].items():
            assert not now["required"] or promised[flag]["required"], (name, flag)


@pytest.mark.filterwarnings("ignore::ase_cgcnn.CGCNNWarning")
def test_released_columns_keys_and_attributes_are_still_given(tmp_path):
    results = interface.results(tmp_path)
    for release in RELEASES:
        promised = interface_of(release)["results"]
        lost = {name: set(names) - set(results[name]) for name, names in promised.items()}
        assert {name: names for name, names in lost.items() if names} == {}, release


def test_the_command_and_the_package_give_one_version():
    assert re.fullmatch(r"\d+\.\d+\.\d+", ase_cgcnn.__version__)
    result = CliRunner().invoke(app, ["--version"])
    assert (result.exit_code, result.stdout) == (0, f"ase-cgcnn {ase_cgcnn.__version__}\n")


def section(documented, title):
    """The text under a heading of a Google-style docstring."""
    docstring = inspect.cleandoc(documented.__doc__ or "")
    match = re.search(rf"(?m)^{title}:\n((?:(?:    .*)?(?:\n|$))+)", docstring)
    return match.group(1) if match else ""


def described(documented, title):
    return set(re.findall(r"(?m)^    \**(\w+)(?: \(.*\))?:\s+\S", section(documented, title)))


@pytest.mark.parametrize("name", [*ase_cgcnn.__all__, "CGCNNCalculator.attach"])
def test_help_describes_every_parameter_and_result(name):
    public = attrgetter(name)(ase_cgcnn)
    assert public.__doc__
    if dataclasses.is_dataclass(public):
        attributes = set().union(*(described(kind, "Attributes") for kind in public.__mro__))
        assert {field.name for field in dataclasses.fields(public)} - attributes == set()
        return
    parameters = set(interface.parameters(public)) - {"self"}
    assert described(public, "Args") == parameters
    if parameters and "." not in name:
        assert section(public, "Examples")
    if inspect.isfunction(public) and public.__annotations__["return"] is not None:
        assert section(public, "Returns")


@pytest.mark.parametrize("name", ase_cgcnn.__all__)
def test_a_returned_type_can_be_imported(name):
    returned = [getattr(getattr(ase_cgcnn, name), "__annotations__", {}).get("return")]
    for kind in returned:
        returned += typing.get_args(kind)
        if getattr(kind, "__module__", "").startswith("ase_cgcnn"):
            assert getattr(ase_cgcnn, kind.__name__) is kind


def distribution(requirement):
    return re.match(r"[\w.-]+", requirement).group().lower().replace("_", "-")


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    for_users = [extras[extra] for extra in extras if extra not in ("test", "docs", "dev")]
    declared = {distribution(r) for group in (project["dependencies"], *for_users) for r in group}

    imported = set()
    for path in [*(ROOT / "ase_cgcnn").rglob("*.py"), *(ROOT / "cli").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported.update(alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions()
    undeclared = [
        package
        for package in imported - sys.stdlib_module_names
        if not package.startswith("ase_cgcnn")
        and declared.isdisjoint(map(distribution, [package, *providers.get(package, [])]))
    ]
    # No potential is a dependency, and these come with the one that needs them.
    assert set(undeclared) <= {"nequix", "jax", "jraph"}
