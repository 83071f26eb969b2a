"""Predictions for crystals that are already in memory."""

from collections.abc import Iterable
from itertools import islice
from typing import Any, Literal

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.crystal import Failure
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import Encoded, try_encode
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.models.predictor import Predictor
from ase_cgcnn.models.registry import ModelName, resolve
from ase_cgcnn.models.rows import SITE_ENERGIES, row_of
from ase_cgcnn.runtime.schema import unknown

_GROUP = 256


def predict(
    crystals: Iterable[Any],
    model: ModelName = "all",
    *,
    device: str = "auto",
    on_error: Literal["raise", "report"] = "raise",
) -> list[dict[str, Any]]:
    """A dict for each ASE `Atoms` or pymatgen `Structure`, in order.

    The keys are the columns of `screen`, with `warnings` as a list, and `site_energies` where the
    model has them. A crystal that cannot be used raises `CGCNNError`; with `on_error="report"` its
    dict has the message under `error`, and the rest go on.
    """
    if on_error not in ("raise", "report"):
        raise unknown("on_error", on_error, ("raise", "report"))
    if isinstance(crystals, str) or hasattr(crystals, "arrays") or hasattr(crystals, "lattice"):
        crystals = [crystals]
    predictor = Predictor(resolve(model), device)
    site_targets, rows = predictor.model.site_targets, []
    numbered = enumerate(crystals)
    while group := list(islice(numbered, _GROUP)):
        items = [encode_object(c, predictor.model.graph, f"crystal {at}") for at, c in group]
        for result in predictor(items):
            if isinstance(result, Failure) and on_error == "raise":
                raise CGCNNError(result.error)
            row = row_of(result, predictor.model.columns)
            del row["source"]
            if site_targets:
                row[SITE_ENERGIES] = (
                    None if isinstance(result, Failure) else result.sites[site_targets[0]]
                )
            rows.append(row)
    return rows


def encode_object(structure: Any, settings: GraphSettings, name: str) -> Encoded | Failure:
    """`name` is its id if it has none of its own."""
    try:
        crystal = from_object(structure)
    except CGCNNError as error:
        return Failure.of(name, "", error)
    crystal.id = crystal.id or name
    return try_encode(crystal, settings)
