"""The HTML report: one file with its data, style and script, which makes no request."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from ase_cgcnn import __version__
from ase_cgcnn.crystal.elements import RADII, SYMBOLS
from ase_cgcnn.properties import lookup
from ase_cgcnn.runtime.outputs import open_text
from ase_cgcnn.screening.entries import Context, Entry, Write

_MOST_SITES_DRAWN = 2000
_SCRIPTS = ("common.js", "crystal.js", "scatter.js", "table.js", "report.js")


def _asset(name: str) -> str:
    return (resources.files("ase_cgcnn.screening") / "page" / name).read_text(encoding="utf-8")


def _json(value: Any) -> str:
    """With no `<`, so that no text of a user's can end the element that holds it."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")


def _structure(entry: Entry) -> str:
    """JSON within a string, which the page parses only for the crystals that it draws."""
    crystal = entry.crystal
    if crystal is None or len(crystal.numbers) > _MOST_SITES_DRAWN:
        return ""
    fractions = (crystal.positions @ np.linalg.inv(crystal.cell)).round(3) % 1
    sites = (
        None if entry.sites is None else (entry.sites / crystal.total_occupancy()).round(3).tolist()
    )
    parts = (
        crystal.cell.round(3).tolist(),
        crystal.numbers.tolist(),
        fractions.round(3).tolist(),
        sites,
    )
    return json.dumps(parts, separators=(",", ":"))


@contextmanager
def write_report(path: Path, context: Context) -> Iterator[Write]:
    head, tail = _asset("report.html").replace("/*STYLE*/", _asset("report.css")).split("/*DATA*/")
    model, tally = context.model, context.tally

    def write(entry: Entry) -> None:
        if entry.row["error"] is None:
            cells = [float(f"{v:.6g}") if isinstance(v, float) else v for v in entry.row.values()]
            file.write(_json([*cells, _structure(entry)]) + ",\n")

    with open_text(path) as file:
        file.write(head + '{"rows":[\n')
        yield write
        about = {
            "columns": [
                {"name": n, "kind": k, "unit": lookup(n).unit} for n, k in context.kinds.items()
            ],
            "model": model.name,
            "checkpoints": [
                f"{p.name} {spec.training.get('identity', '')[:8]}".strip()
                for p, spec in model.specs.items()
            ],
            "program": f"ase-cgcnn {__version__}",
            "date": date.today().isoformat(),
            "choices": context.choices,
            "screened": tally.done,
            "failed": tally.failed,
            "errors": tally.errors,
            "notes": tally.notes,
            "siteProperty": next(iter(model.site_targets), None),
            "symbols": SYMBOLS,
            "radii": RADII.tolist(),
        }
        file.write(f'null],"about":{_json(about)}}}')
        file.write(tail.replace("/*SCRIPT*/", "\n".join(map(_asset, _SCRIPTS))))
