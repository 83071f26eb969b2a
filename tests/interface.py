"""The public interface of the installed package, as plain data.

At each release, keep its promises for the tests of later ones:

    python tests/interface.py > tests/fixtures/interface-VERSION.json
"""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import typer.main
from ase.build import bulk

import ase_cgcnn
from ase_cgcnn_cli.main import app

TINY = {"model": {"width": 8, "layers": 1}, "training": {"epochs": 1}}


def callables():
    """Every public function and class, and the methods that the calculator adds to ASE's."""
    public = {name: getattr(ase_cgcnn, name) for name in ase_cgcnn.__all__}
    for name, method in vars(ase_cgcnn.CGCNNCalculator).items():
        if inspect.isfunction(method) and not name.startswith("_"):
            public[f"CGCNNCalculator.{name}"] = method
    return {name: value for name, value in public.items() if callable(value)}


def parameters(function):
    if inspect.isclass(function) and issubclass(function, BaseException):
        return {}
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        described[parameter.name] = {
            "position": position if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else None,
            "default": None if parameter.default is parameter.empty else repr(parameter.default),
            "required": parameter.default is parameter.empty
            and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD),
        }
    return described


def commands():
    described = {}
    for name, command in typer.main.get_command(app).commands.items():
        described[name] = flags = {}
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for parameter in command.params:
            is_argument = parameter in arguments
            names = [f"argument {arguments.index(parameter)}"] if is_argument else parameter.opts
            for flag in [*names, *parameter.secondary_opts]:
                flags[flag] = {
                    "required": parameter.required,
                    "takes_value": is_argument or not parameter.is_flag,
                    "repeats": parameter.multiple or parameter.nargs == -1,
                }
    return described


def _names(result):
    """A result's attributes or keys."""
    if isinstance(result, dict):
        return list(result)
    names = [field.name for field in dataclasses.fields(result)]
    kind = result if inspect.isclass(result) else type(result)
    properties = inspect.getmembers(kind, lambda member: isinstance(member, property))
    return names + [name for name, _ in properties]


def _dotted(settings, prefix=""):
    names = []
    for key, value in settings.items():
        names += _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]
    return names


def results(folder):
    """The columns, keys and attributes of what each function gives."""
    crystals = [bulk("MgO", "rocksalt", a=4.0 + 0.02 * i) for i in range(30)]
    for i, atoms in enumerate(crystals):
        atoms.info = {"id": f"c{i}", "formation_energy_per_atom": -3.0 + 0.001 * i}
        atoms.write(folder / "many.extxyz", append=True)
    one = folder / "one.cif"
    crystals[0].write(one)
    store = folder / "store.h5"

    named = {"build": _names(ase_cgcnn.build(folder / "many.extxyz", store, workers=1))}
    for model in ase_cgcnn.info()["models"]:
        named[f"screen, {model}"] = ase_cgcnn.screen(one, model=model).columns
        named[f"predict, {model}"] = _names(ase_cgcnn.predict(crystals[:1], model)[0])
        calculator = ase_cgcnn.CGCNNCalculator(model)
        calculator.calculate(crystals[0])
        named[f"calculator, {model}"] = list(calculator.results)
    screened = ase_cgcnn.screen(one, hull=store)
    named["screen"] = _names(screened)
    named["screen, with a hull"] = screened.columns
    named["search"] = ase_cgcnn.search("Mg-O", budget=5, workers=1).columns
    substituted = ase_cgcnn.search(template=one, replace={"Mg": ["Ca", "Sr"]}, workers=1)
    named["search, from a template"] = substituted.columns

    explained = ase_cgcnn.explain(one)
    named["explain"] = _names(explained)
    named["explain, one crystal"] = _names(explained.rows[0])
    named["explain, a set"] = _names(ase_cgcnn.explain(folder / "many.extxyz", sites=[0]).rows[0])

    trained = ase_cgcnn.train(store, folder / "model.safetensors", config=TINY)
    named["train"] = _names(trained)
    evaluated = ase_cgcnn.evaluate(store)
    named["evaluate"] = _names(evaluated)
    named["evaluate, scores"] = _names(evaluated["scores"]["formation_energy_per_atom"])
    named["info, a store"] = _names(ase_cgcnn.info(store))
    named["info, a named model"] = _names(ase_cgcnn.info("formation"))
    (checkpoint,) = ase_cgcnn.info(trained.path)["checkpoints"].values()
    named["config keys"] = _dotted(
        checkpoint["training"]["config"]
        | {"graph": checkpoint["graph"], "model": checkpoint["architecture"]}
    )
    for function in (ase_cgcnn.tune, ase_cgcnn.download):
        returned = inspect.get_annotations(function, eval_str=True)["return"]
        named[function.__name__] = _names(returned)
    return named


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        interface = {
            "functions": {name: parameters(value) for name, value in callables().items()},
            "commands": commands(),
            "results": results(Path(scratch)),
        }
    sections = []
    for section, entries in interface.items():
        lines = [f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
        sections.append(f'"{section}": {{\n' + ",\n".join(lines) + "\n}")
    print("{\n" + ",\n".join(sections) + "\n}")
