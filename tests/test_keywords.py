"""The Python functions take what the commands take, and refuse a wrong type."""

import inspect
import keyword

import interface
import pytest

import ase_cgcnn
from ase_cgcnn import CGCNNError

ONLY_FOR_THE_TERMINAL = {"--columns", "--list-skipped"}
FUNCTIONS = [name for name in ase_cgcnn.__all__ if name.islower()] + ["CGCNNCalculator"]


def test_every_flag_is_a_keyword():
    for command, flags in interface.commands().items():
        function = getattr(ase_cgcnn, "import_checkpoint" if command == "import" else command)
        for flag in flags.keys() - ONLY_FOR_THE_TERMINAL:
            name = flag.removeprefix("--").replace("-", "_")
            if flag.startswith("--"):
                name = f"{name}_" if keyword.iskeyword(name) else name
                assert name in inspect.signature(function).parameters, (command, flag)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_of_a_wrong_type_gets_our_error(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = getattr(ase_cgcnn, name)
    parameters = inspect.signature(function).parameters.values()
    required = {each.name: "absent" for each in parameters if each.default is each.empty}
    if name == "relax":
        required["potential"] = "ase.calculators.emt:EMT"
    for each in parameters:
        wrong = "soon" if each.name in ("minutes", "fmax") else 1.5
        with pytest.raises(CGCNNError, match=repr(wrong) + "|float"):
            function(**required | {each.name: wrong})
