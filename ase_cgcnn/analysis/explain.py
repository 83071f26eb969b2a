"""Which sites make a prediction what it is."""

import csv
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ase_cgcnn.analysis.sites import ExplainedCrystal, mean_rows
from ase_cgcnn.crystal.crystal import Failure
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import EncodedCrystals, encode_crystals
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.io.chunks import Chunk, read_chunk
from ase_cgcnn.io.files import Paths, as_list
from ase_cgcnn.io.formats.extxyz_writer import frame_text
from ase_cgcnn.io.inputs import Inputs, InputStream
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.predictions import SITE_ENERGIES, Prediction, Row
from ase_cgcnn.models.registry import Model, ModelName, resolve
from ase_cgcnn.models.spec import Target
from ase_cgcnn.plots.crystal import crystal_figure
from ase_cgcnn.plots.figures import PICTURES, save
from ase_cgcnn.plots.periodic_table import tables_figure
from ase_cgcnn.properties import scored_as
from ase_cgcnn.runtime.arguments import checked_arguments
from ase_cgcnn.runtime.outputs import check_output, csv_cell, open_text, replacing, write_text
from ase_cgcnn.runtime.parallel import Progress, mapped
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.runtime.tally import Tally

_STRUCTURES = (".extxyz", ".xyz")
_FORMATS = (".csv", *_STRUCTURES, *PICTURES)


@dataclass
class Explanation(Tally):
    """What `explain` found, and what became of its inputs. Values are in the target's unit.

    Attributes:
        target: The property that was explained.
        title: One line that says what the rows are of.
        rows: For one crystal, a dict for each site: `site` (its index), `element`, `neighbours`,
            `contribution`, `above_usual` (how far that is above what is usual for the element)
            and `same_as` (the first site that is equal to it). For a set, a dict for each
            element: `site` (if asked for), `element`, `sites` (how many), `mean` and `spread`.
        distinct_sites: For one crystal, the first row of each group of equal sites, with the
            group's `count` in place of `same_as`. For a set it is empty.
    """

    target: str = ""
    title: str = ""
    rows: list[Row] = field(default_factory=list)
    distinct_sites: list[Row] = field(default_factory=list)


@checked_arguments
def explain(
    inputs: Inputs,
    output: Paths = (),
    *,
    model: ModelName = "formation",
    target: str | None = None,
    sites: Sequence[int] = (),
    site: int | Sequence[int] = (),
    final: bool = False,
    device: str = "auto",
    progress: Progress | None = None,
) -> Explanation:
    """Give each site's contribution in one crystal, or each element's mean in several.

    Args:
        inputs: Structure files, folders or patterns, ASE `Atoms` or pymatgen `Structure`s.
        output: One or more files to write: a table (`.csv`), a picture (`.png`, `.svg`, `.pdf`)
            or, for one crystal, the structure with its site values (`.extxyz`).
        model: A named model, or the path of a checkpoint, that has site contributions.
        target: The property to explain. By default it is the model's energy.
        sites: Indices, from 0, of atoms of each crystal. The means are then by site and element.
        site: The same as `sites`, under the name of the flag `--site`.
        final: Take only the final structure of each calculation or trajectory.
        device: Where the network runs: `auto`, `cpu`, `cuda`, `cuda:1`, `mps`, ...
        progress: Called with the number of crystals done so far, and `None` for their total.

    Returns:
        The table's rows, in the target's unit (eV for an energy), and counts of the inputs.

    Raises:
        CGCNNError: If the model has no site contributions, or no crystal can be used.

    Examples:
        >>> from ase.build import bulk
        >>> salt = bulk("NaCl", "rocksalt", a=5.69, cubic=True)
        >>> [(row["count"], row["element"]) for row in explain(salt).distinct_sites]
        [(4, 'Na'), (4, 'Cl')]
    """
    stream = InputStream(inputs, final)
    resolved = resolve(model)
    explained = _site_target(resolved, target)
    chosen_sites = {*sites, *([site] if isinstance(site, int) else site)}
    paths = list(map(Path, as_list(output)))
    for path in paths:
        if path.suffix.lower() not in _FORMATS:
            raise unknown(f"format of {path}:", path.suffix, _FORMATS)
        check_output(path, resolved.specs)
        stream.check_not_an_input(path)

    result = Explanation(target=explained.name)
    with mapped(partial(_encode, settings=resolved.graph), stream.chunks()) as encoded:
        predictions = _predictions(encoded, Predictor(resolved, device), result, progress)
        first_two = list(itertools.islice(predictions, 2))
        result.require_any(stream.paths)
        if len(first_two) == 1 and not chosen_sites:
            _explain_one(first_two[0], explained, paths, result)
        else:
            _explain_set(itertools.chain(first_two, predictions), chosen_sites, paths, result)
    return result


def _site_target(model: Model, name: str | None) -> Target:
    if not model.site_targets:
        raise CGCNNError(
            f"the model {model.name} has no site contributions. Use formation, energy or "
            'perovskite, or train one with pooling = "site".'
        )
    if name and name not in model.site_targets:
        raise unknown("target with site contributions", name, model.site_targets)
    return model.targets[name or model.site_targets[0]]


def _encode(chunk: Chunk, settings: GraphSettings) -> tuple[EncodedCrystals, Tally]:
    read = read_chunk(chunk)
    return encode_crystals(read.crystals, settings), read.tally


def _predictions(
    chunks: Iterable[tuple[EncodedCrystals, Tally]],
    predictor: Predictor,
    result: Explanation,
    progress: Progress | None,
) -> Iterator[Prediction]:
    """Those that have the target's site values. All are counted in `result`."""
    for encoded, reading in chunks:
        result.add(reading)
        for prediction in predictor.predict_encoded(encoded):
            if isinstance(prediction, Failure):
                result.fail(prediction.error)
            elif result.target not in prediction.sites:
                cause = f"has no {result.target} to explain: {'; '.join(prediction.warnings)}"
                crystal = prediction.crystal
                result.fail(Failure.of(crystal.id, crystal.source, cause).error)
            else:
                result.succeed(prediction.crystal.id, prediction.warnings)
                yield prediction
        if progress:
            progress(result.done + result.failed, None)


def _explain_one(
    prediction: Prediction, target: Target, paths: list[Path], result: Explanation
) -> None:
    crystal = prediction.crystal
    sites = ExplainedCrystal(prediction, target)
    name = f"{prediction.formula} ({crystal.id})"
    result.title = f"{name}: {scored_as(target.name)} = {prediction.values[target.name]:.4g}"
    result.rows = sites.rows()
    result.distinct_sites = sites.distinct_rows()
    usual = "what is usual for its element"
    if not target.usual_sites:
        usual = "its element's mean in this crystal"
        result.note(
            "the checkpoint does not say what is usual for each element, so each site is compared "
            f"with {usual}. A model that is trained or fine-tuned now does say"
        )

    for path in paths:
        if path.suffix.lower() in PICTURES:
            figure = crystal_figure(
                crystal,
                sites.bonds,
                [f"{sites.names[first]}\n#{first}" for first in sites.same_as],
                sites.deviations,
                limit=sites.colour_limit,
                title=name,
                label=f"site {scored_as(target.name)}\nabove {usual}",
            )
            save(figure, path)
        elif path.suffix.lower() in _STRUCTURES:
            values = {key: value for key, value in prediction.values.items() if value is not None}
            arrays = {SITE_ENERGIES: sites.contributions}
            write_text(path, frame_text(crystal, {"id": crystal.id, **values}, arrays))
        else:
            _write_csv(path, result.rows)


def _explain_set(
    predictions: Iterable[Prediction], sites: set[int], paths: list[Path], result: Explanation
) -> None:
    for path in paths:
        if path.suffix.lower() in _STRUCTURES:
            raise CGCNNError(f"{path}: is for one crystal. For a set, `cgcnn screen` writes it.")
    result.rows = mean_rows(predictions, result.target, sites)
    subject = f"mean site {scored_as(result.target)}"
    result.title = f"{subject} in {result.done:,} crystals"

    tables: dict[str, dict[int, float]] = {}
    for row in result.rows:
        title = f"{subject}\non site {row['site']}" if sites else subject
        tables.setdefault(title, {})[NUMBERS[row["element"]]] = row["mean"]
    for path in paths:
        if path.suffix.lower() in PICTURES:
            save(tables_figure(tables), path)
        else:
            _write_csv(path, result.rows)


def _write_csv(path: Path, rows: list[Row]) -> None:
    with replacing(path) as draft, open_text(draft) as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        writer.writerows(map(csv_cell, row.values()) for row in rows)
