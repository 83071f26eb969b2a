"""Which sites make a prediction what it is."""

import csv
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Failure, site_name
from ase_cgcnn.crystal.elements import NUMBERS, SYMBOLS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import encode_chunk
from ase_cgcnn.graph.graphs import starts
from ase_cgcnn.graph.neighbours import neighbours_in
from ase_cgcnn.io.files import Inputs, as_list, check_not_an_input
from ase_cgcnn.io.formats.extxyz_writer import frame_text
from ase_cgcnn.io.reading import chunks
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.predictions import SITE_ENERGIES, Prediction
from ase_cgcnn.models.registry import ModelName, resolve
from ase_cgcnn.plots.crystal import crystal_figure
from ase_cgcnn.plots.figures import PICTURES, save
from ase_cgcnn.plots.periodic_table import tables_figure
from ase_cgcnn.properties import scored_as
from ase_cgcnn.runtime.outputs import check_output, csv_cell, open_text, replacing, write_text
from ase_cgcnn.runtime.parallel import Progress, mapped
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.runtime.tally import Tally

_FORMATS = (".csv", ".extxyz", ".xyz", *PICTURES)
_FIRST_SHELL = 1.2  # times the nearest distance


@dataclass
class Explanation(Tally):
    target: str = ""
    title: str = ""
    # For one crystal: site, element, neighbours, contribution. For a set: site (if asked for),
    # element, sites, mean, spread.
    rows: list[dict[str, Any]] = field(default_factory=list)


def explain(
    inputs: Inputs,
    output: Inputs = (),
    *,
    model: ModelName = "formation",
    target: str | None = None,
    sites: Sequence[int] = (),
    device: str = "auto",
    progress: Progress | None = None,
) -> Explanation:
    """Each site's contribution for one crystal; for several, the mean by element.

    With `sites`, indices from 0 into each crystal's atoms, the means are by site and element.
    Outputs may be CSV, a picture, or for one crystal an extxyz.
    """
    sources, paths, resolved = as_list(inputs), list(map(Path, as_list(output))), resolve(model)
    if not resolved.site_targets:
        raise CGCNNError(
            f"the model {resolved.name} has no site contributions. Use formation, energy or "
            'perovskite, or train one with pooling = "site".'
        )
    name = target or resolved.site_targets[0]
    if name not in resolved.site_targets:
        raise unknown("target with site contributions", name, resolved.site_targets)
    for path in paths:
        if path.suffix.lower() not in _FORMATS:
            raise unknown(f"format of {path}:", path.suffix, _FORMATS)
        check_output(path, resolved.specs)
        check_not_an_input(path, sources)

    result, only = Explanation(target=name), None
    with mapped(partial(encode_chunk, settings=resolved.graph), chunks(sources)) as encoded:
        predictions = _predictions(encoded, Predictor(resolved, device), result, progress)
        first = list(itertools.islice(predictions, 2))
        result.require_any(sources)
        if len(first) == 1 and not sites:
            only = first[0]
            result.title = (
                f"{only.formula} ({only.crystal.id}): {scored_as(name)} = {only.values[name]:.4g}"
            )
            result.rows = _site_rows(only.crystal, only.sites[name])
        elif xyz := [path for path in paths if path.suffix.lower().endswith("xyz")]:
            raise CGCNNError(f"{xyz[0]}: is for one crystal. For a set, `cgcnn screen` writes it.")
        else:
            result.rows = _mean_rows(itertools.chain(first, predictions), name, sites)
            result.title = f"mean site {scored_as(name)} in {result.done:,} crystals"
    for path in paths:
        _write(path, result, only)
    return result


def _predictions(
    encoded: Iterator[Any], predictor: Predictor, tally: Tally, progress: Progress | None
) -> Iterator[Prediction]:
    for items, skipped in encoded:
        tally.skipped += skipped
        for result in predictor(items):
            if isinstance(result, Failure):
                tally.fail(result.error)
            else:
                tally.succeed(result.crystal.id, result.warnings)
                yield result
        if progress:
            progress(tally.done + tally.failed, None)


def _site_rows(crystal: Crystal, parts: np.ndarray) -> list[dict[str, Any]]:
    names = list(map(site_name, crystal.occupancies or ())) or [SYMBOLS[n] for n in crystal.numbers]
    shells = [""] * len(names)
    try:
        found = neighbours_in(crystal, 16, 0.01)
    except CGCNNError:  # split positions
        pass
    else:
        for site, (first, degree) in enumerate(
            zip(starts(found.degree), found.degree, strict=True)
        ):
            distance, other = (
                found.distance[first : first + degree],
                found.neighbour[first : first + degree],
            )
            near = distance <= _FIRST_SHELL * distance[0]
            low, high = f"{distance[0]:.2f}", f"{distance[near][-1]:.2f}"
            held = ", ".join(
                f"{count} {name}" for name, count in Counter(names[j] for j in other[near]).items()
            )
            shells[site] = f"{held} at {low if low == high else f'{low}-{high}'} Å"
    rows = zip(range(len(names)), names, shells, parts.tolist(), strict=True)
    return [
        dict(zip(("site", "element", "neighbours", "contribution"), row, strict=True))
        for row in rows
    ]


def _mean_rows(
    predictions: Iterator[Prediction], name: str, sites: Sequence[int]
) -> list[dict[str, Any]]:
    sums: dict[
        tuple[int, int], list[float]
    ] = {}  # (site or -1, element) -> count, sum, sum of squares
    for prediction in predictions:
        crystal = prediction.crystal
        values, numbers = (
            (prediction.sites[name] / crystal.total_occupancy()).tolist(),
            crystal.numbers.tolist(),
        )
        for site in (
            [s for s in set(sites) if 0 <= s < len(values)] if sites else range(len(values))
        ):
            # A shared site's value belongs to no one element.
            if crystal.occupancies is None or len(crystal.occupancies[site]) == 1:
                moments = sums.setdefault((site if sites else -1, numbers[site]), [0, 0.0, 0.0])
                for power in range(3):
                    moments[power] += values[site] ** power
    if not sums:
        raise CGCNNError("no crystal has such a site with one element on it. Sites count from 0.")
    return [
        ({"site": site} if sites else {})
        | {"element": SYMBOLS[number], "sites": round(count), "mean": total / count}
        | {"spread": math.sqrt(max(squares / count - (total / count) ** 2, 0))}
        for (site, number), (count, total, squares) in sorted(sums.items())
    ]


def _write(path: Path, result: Explanation, only: Prediction | None) -> None:
    suffix, label = path.suffix.lower(), f"site {scored_as(result.target)}"
    if suffix == ".csv":
        with replacing(path) as draft, open_text(draft) as file:
            csv.writer(file).writerows(
                [list(result.rows[0]), *(map(csv_cell, r.values()) for r in result.rows)]
            )
    elif only is None:
        tables: dict[str, dict[int, float]] = {}
        for row in result.rows:
            title = f"mean {label}" + (f"\non site {row['site']}" if "site" in row else "")
            tables.setdefault(title, {})[NUMBERS[row["element"]]] = row["mean"]
        save(tables_figure(tables), path)
    elif suffix in PICTURES:
        values = only.sites[result.target] / only.crystal.total_occupancy()
        save(
            crystal_figure(only.crystal, values, f"{only.formula} ({only.crystal.id})", label), path
        )
    else:
        info = {"id": only.crystal.id, **only.values}
        write_text(path, frame_text(only.crystal, info, {SITE_ENERGIES: only.sites[result.target]}))
