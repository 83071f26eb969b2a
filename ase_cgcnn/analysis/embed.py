"""The vectors by which a network describes crystals and their atoms."""

import csv
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from ase_cgcnn.crystal.compositions import write_formulas
from ase_cgcnn.crystal.crystals import starts
from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.graph.encode import EncodedCrystals, encode_crystals
from ase_cgcnn.io.chunks import read_chunk
from ase_cgcnn.io.ids import UniqueIds
from ase_cgcnn.io.inputs import Inputs, InputStream
from ase_cgcnn.models.predict import Predictor, raise_first
from ase_cgcnn.models.registry import ModelName, resolve
from ase_cgcnn.runtime.arguments import checked_arguments
from ase_cgcnn.runtime.outputs import check_output, csv_cell, open_text, replacing
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.runtime.tally import Tally

_FORMATS = (".npz", ".npy", ".csv")


@dataclass
class Embeddings:
    """A row for each of C inputs, or else for each of their N sites."""

    vectors: np.ndarray  # (rows, width) float32; NaN for an input that could not be used
    about: dict[str, np.ndarray]  # (rows,) each: what every row is of
    site_count: np.ndarray  # (C,)
    tally: Tally


@checked_arguments
def embed(
    crystals: Inputs,
    model: ModelName = "all",
    *,
    per_atom: bool = False,
    output: str | os.PathLike[str] | None = None,
    final: bool = False,
    device: str = "auto",
    on_error: Literal["raise", "report"] = "raise",
) -> np.ndarray | list[np.ndarray]:
    """Describe each crystal by a vector, which is close to those of crystals like it.

    An atom's vector is what the network holds for it after the last convolution, and a crystal's
    is the mean over its atoms. Neither depends on the cell that the crystal is given in. Vectors
    have no unit, and only those of one model can be compared.

    Args:
        crystals: An ASE `Atoms`, a pymatgen `Structure`, the path of a file or folder, a pattern,
            or any iterable of these.
        model: A model's name, or the path of a checkpoint. Of a model with several networks, the
            one that gives its first property is used.
        per_atom: Give the vectors of each crystal's atoms.
        output: A .npz, .npy or .csv file to write the vectors to as well. A .npz holds the arrays
            `embedding`, `id`, `source` and `formula`, and with `per_atom` also `element` and
            `site`. A .csv has those as columns, and a .npy has the vectors alone.
        final: Take only the final structure of each calculation or trajectory.
        device: "auto", "cpu", or a torch device such as "cuda:1".
        on_error: What an input that cannot be used does. "raise" stops with an error. With
            "report", its vector is NaN, or with `per_atom` it has none, and the rest go on.

    Returns:
        A float32 array of shape (crystals, width), in the order of the inputs. With `per_atom`, a
        list with an array of shape (atoms, width) for each crystal.

    Raises:
        CGCNNError: If an input cannot be used and `on_error` is "raise".

    Examples:
        >>> from ase.build import bulk
        >>> copper, silver, silicon = embed([bulk("Cu"), bulk("Ag"), bulk("Si")])
        >>> bool(((copper - silver) ** 2).sum() < ((copper - silicon) ** 2).sum())
        True
    """
    if on_error not in ("raise", "report"):
        raise unknown("on_error", on_error, ("raise", "report"))
    result = embeddings_of(
        crystals, model, per_atom, output, final, device, stop_on_error=on_error == "raise"
    )
    if not per_atom:
        return result.vectors
    return np.split(result.vectors, result.site_count.cumsum())[:-1]


def embeddings_of(
    inputs: Inputs,
    model_name: ModelName,
    per_atom: bool,
    output: str | os.PathLike[str] | None,
    final: bool,
    device: str,
    *,
    stop_on_error: bool = False,
    progress: Progress | None = None,
) -> Embeddings:
    """`embed`, with what each row is of and what became of the inputs."""
    model = resolve(model_name)
    stream = InputStream(inputs, final)
    path = None if output is None else Path(output)
    if path:
        if path.suffix.lower() not in _FORMATS:
            raise unknown(f"format of {path}:", path.suffix, _FORMATS)
        check_output(path, model.specs)
        stream.check_not_an_input(path)
    predictor = Predictor(model, device)
    tally = Tally()
    ids = UniqueIds()
    vectors = [np.empty((0, predictor.embedding_width), dtype=np.float32)]
    site_counts = [np.empty(0, dtype=np.int64)]
    about: dict[str, list[np.ndarray]] = {}
    for read in map(read_chunk, stream.chunks()):
        encoded = predictor.check(encode_crystals(read.crystals, model.graph))
        crystals = encoded.crystals
        if stop_on_error:
            raise_first(crystals.errors)
        tally.add(read.tally)
        for row, id in enumerate(crystals.ids):
            if row in crystals.errors:
                tally.fail(crystals.errors[row])
            else:
                tally.succeed(id, crystals.warnings.get(row, []))
        vectors.append(_vectors(encoded, predictor, per_atom).astype(np.float32))
        site_counts.append(crystals.site_count)
        if path:
            unique_ids = ids.claim(crystals.ids, crystals.sources)
            for name, column in _about(encoded, unique_ids, per_atom).items():
                about.setdefault(name, []).append(column)
        if progress:
            progress(tally.done + tally.failed, None)

    if path or (stream.paths and not tally.failed):
        tally.require_any(stream.paths)
    tally.notes += ids.notes()
    result = Embeddings(
        vectors=np.concatenate(vectors),
        about={name: np.concatenate(parts) for name, parts in about.items()},
        site_count=np.concatenate(site_counts),
        tally=tally,
    )
    if path:
        _write(result, model.signature, path)
    return result


def _vectors(encoded: EncodedCrystals, predictor: Predictor, per_atom: bool) -> np.ndarray:
    """A site of a disordered crystal that no ordering filled gets the vector of its crystal."""
    crystals = encoded.crystals
    of_atoms = np.empty((0, predictor.embedding_width))
    if len(encoded.rows):
        of_atoms = predictor.atom_features(encoded.graphs)
    of_crystals = encoded.crystal_means(of_atoms)
    if not per_atom:
        return of_crystals
    of_sites = encoded.site_means(of_atoms)
    return np.where(np.isnan(of_sites), of_crystals.repeat(crystals.site_count, axis=0), of_sites)


def _about(encoded: EncodedCrystals, ids: list[str], per_atom: bool) -> dict[str, np.ndarray]:
    crystals = encoded.crystals
    about = {
        "id": np.array(ids, dtype=str),
        "source": np.array(crystals.sources, dtype=str),
        "formula": np.array(write_formulas(crystals.compositions()), dtype=str),
    }
    if per_atom:
        about = {name: column.repeat(crystals.site_count) for name, column in about.items()}
        first_site = starts(crystals.site_count).repeat(crystals.site_count)
        about["site"] = np.arange(len(first_site)) - first_site
        about["element"] = np.array(SYMBOLS)[crystals.numbers]
    return about


def _write(result: Embeddings, signature: str, path: Path) -> None:
    suffix = path.suffix.lower()
    with replacing(path) as draft:
        if suffix == ".csv":
            with open_text(draft) as text:
                csv.writer(text).writerows(_csv_rows(result))
            return
        # Given a name, NumPy would add its own suffix to one in capitals.
        with draft.open("wb") as file:
            if suffix == ".npy":
                np.save(file, result.vectors)
            else:
                arrays = {"embedding": result.vectors, "predicted_by": signature, **result.about}
                np.savez(file, **arrays)  # type: ignore[arg-type]


def _csv_rows(result: Embeddings) -> Iterator[list[str]]:
    width = result.vectors.shape[1]
    yield [*result.about, *(f"embedding_{i}" for i in range(width))]
    for row, vector in enumerate(result.vectors):
        about = [csv_cell(column.item(row)) for column in result.about.values()]
        is_missing = np.isnan(vector[0])
        yield about + ([""] * width if is_missing else [f"{x:.7g}" for x in vector.tolist()])
