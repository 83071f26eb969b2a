"""The HTML report: one file with its data, style and script, which makes no request."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import date
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from ase.data.colors import jmol_colors

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import RADII, SYMBOLS
from ase_cgcnn.crystal.shells import CLOSEST_NEIGHBOUR, SHELL_RATIO
from ase_cgcnn.models.spec import Target
from ase_cgcnn.models.usual_sites import EQUAL_WITHIN, UsualSiteFit, colour_limit
from ase_cgcnn.runtime.outputs import open_text
from ase_cgcnn.screening.columns import DECIDING, column_unit
from ase_cgcnn.screening.entries import Context, RowWithStructure
from ase_cgcnn.screening.where import columns_in
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.stability.stability import ABOVE_HULL
from ase_cgcnn.version import __version__

_MOST_SITES_KEPT = 2000  # a larger crystal is listed without its structure, to keep the page light
_DECIMALS = 6  # of a cell in Å and of fractional coordinates: what a CIF for DFT needs
_DRAWN_SYSTEM_SIZES = (2, 3)
_ON_HULL = 1e-9  # eV/atom
_SCRIPTS = (
    "common.js",
    "canvas.js",
    "structure.js",
    "crystal.js",
    "hull.js",
    "scatter.js",
    "download.js",
    "table.js",
    "report.js",
)


@contextmanager
def write_report(path: Path, context: Context) -> Iterator[Callable[[RowWithStructure], None]]:
    """Rows are streamed into the page. What is known only at the end follows them, as `about`."""
    page = _asset("report.html").replace("/*STYLE*/", _asset("report.css"))
    head, tail = page.split("/*DATA*/")
    site_targets = context.model.site_targets
    colours = _SiteColours(context.model.targets[site_targets[0]]) if site_targets else None
    systems: set[frozenset[int]] = set()

    def write(entry: RowWithStructure) -> None:
        crystal = entry.crystal
        if crystal is None or entry.row["error"] is not None:
            return
        if context.stability:
            systems.add(frozenset(crystal.composition()))
        structure = ""
        if len(crystal.numbers) <= _MOST_SITES_KEPT:
            structure = _structure(
                crystal, colours.site_values(crystal, entry) if colours else None
            )
        cells = [_cell(entry.row.get(name)) for name in context.kinds]
        file.write(_json([structure, *cells]) + ",\n")

    with open_text(path) as file:
        file.write(head + '{"rows":[\n')
        yield write
        about = _about(context)
        about["sites"] = colours.about() if colours else None
        if context.stability:
            about["hull"] = {"phases": _stable_phases(context.stability.hull, systems)}
        file.write(f'null],"about":{_json(about)}}}')
        file.write(tail.replace("/*SCRIPT*/", "\n".join(map(_asset, _SCRIPTS))))


class _SiteColours:
    """What the page colours sites by. Where the checkpoint does not say what is usual for each
    element, that is fitted to the crystals in the report."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._fit = None if target.usual_sites else UsualSiteFit(target.scale)
        # Enough to tell sites apart that are not equal, whatever the target's unit.
        self._decimals = 1 - math.floor(math.log10(EQUAL_WITHIN * target.scale))

    def site_values(self, crystal: Crystal, entry: RowWithStructure) -> list[float] | None:
        """As if each site were full."""
        value = entry.row[self._target.name]
        if entry.sites is None or value is None:
            return None
        values = entry.sites / crystal.total_occupancy()
        if self._fit:
            self._fit.add_crystal(crystal, values, value)
        return values.round(self._decimals).tolist()

    def about(self) -> dict[str, Any]:
        usual = self._fit.by_element() if self._fit else self._target.usual_sites
        return {
            "property": self._target.name,
            "usual": {symbol: asdict(site) for symbol, site in usual.items()},
            "usualFrom": (
                "the crystals in this report, since the checkpoint does not say"
                if self._fit
                else "training crystals with the same value"
            ),
            "limit": colour_limit(usual.values(), self._target.scale),
            "tolerance": EQUAL_WITHIN * self._target.scale,
            "decimals": max(self._decimals - 1, 0),
        }


def _asset(name: str) -> str:
    return (resources.files("ase_cgcnn.screening") / "page" / name).read_text(encoding="utf-8")


def _json(value: Any) -> str:
    """With no `<`, so that no text of a user's can end the element that holds it."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")


def _cell(value: Any) -> Any:
    """JSON has no NaN or infinity, and a browser would round a very long whole number."""
    if isinstance(value, float):
        if not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value if value.is_integer() else float(f"{value:.6g}")
    if isinstance(value, int) and abs(value) > 2**53:
        return str(value)
    return value


def _structure(crystal: Crystal, site_values: list[float] | None) -> str:
    """JSON within a string, which the page parses only for the crystals that it draws."""
    fractions = crystal.fractions().round(_DECIMALS) % 1
    structure = {
        "lattice": crystal.cell.round(_DECIMALS).tolist(),
        "numbers": crystal.numbers.tolist(),
        "fractions": fractions.round(_DECIMALS).tolist(),
        "values": site_values,
    }
    if crystal.occupancies:
        structure["occupancies"] = [list(site.items()) for site in crystal.occupancies]
    return json.dumps(structure, separators=(",", ":"))


def _stable_phases(hull: Hull, systems: set[frozenset[int]]) -> list[tuple[str, float]]:
    """The formula and energy of each reference on the hull of a system that the page can draw."""
    phases: dict[str, float] = {}
    for system in systems:
        if len(system) in _DRAWN_SYSTEM_SIZES and len(references := hull.within(system)):
            above = references.energies - hull.energies(references.compositions)
            stable = references.take(np.flatnonzero(above <= _ON_HULL))
            phases.update(
                zip(stable.compositions.formulas(), stable.energies.tolist(), strict=True)
            )
    return sorted(phases.items())


def _element_colours() -> list[list[int]]:
    """Jmol's red, green and blue by atomic number. Elements beyond its table get its last."""
    numbers = np.arange(len(SYMBOLS)).clip(max=len(jmol_colors) - 1)
    return (255 * jmol_colors[numbers]).round().astype(int).tolist()


def _about(context: Context) -> dict[str, Any]:
    model = context.model
    tally = context.tally
    predicted = {*model.targets, ABOVE_HULL}
    chosen_by = [*columns_in(context.choices["where"] or ""), context.choices["sort"]]
    return {
        "columns": [
            {
                "name": name,
                "kind": kind,
                "unit": model.targets[name].unit if name in model.targets else column_unit(name),
                "hasInterval": name in predicted and f"{name}_low" in context.kinds,
            }
            for name, kind in context.kinds.items()
        ],
        "model": model.name,
        "checkpoints": [
            f"{path.name} {spec.training.get('identity', '')[:8]}".strip()
            for path, spec in model.specs.items()
        ],
        "program": f"ase-cgcnn {__version__}",
        "date": date.today().isoformat(),
        "choices": context.choices,
        "chosenBy": [name for name in dict.fromkeys(chosen_by) if name in context.kinds],
        "deciding": DECIDING,
        "screened": tally.done,
        "failed": tally.failed,
        "errors": tally.errors,
        "notes": tally.notes,
        "symbols": SYMBOLS,
        "radii": RADII.tolist(),
        "colours": _element_colours(),
        "shell": {"ratio": SHELL_RATIO, "closest": CLOSEST_NEIGHBOUR},
    }
