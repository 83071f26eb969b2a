"""Structures and labels from the Materials Project, through its official client."""

import itertools
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.errors import CGCNNError

# Our name for each field of a summary document. `energy_per_atom` there includes corrections.
_LABELS = {
    "formation_energy_per_atom": "formation_energy_per_atom",
    "uncorrected_energy_per_atom": "energy_per_atom",
    "energy_above_hull": "energy_above_hull",
    "band_gap": "band_gap",
    "efermi": "efermi",
    "homogeneous_poisson": "poisson_ratio",
}
_MODULI = ("bulk_modulus", "shear_modulus")  # each holds voigt, reuss and vrh, in GPa
PER_REQUEST = 100  # ids or systems; more would make the URL too long
_MOST_ELEMENTS = 10


def subsystems(systems: Sequence[str]) -> list[str]:
    """Each system with all those inside it, since a hull needs them too."""
    found = set()
    for system in systems:
        elements = sorted(set(re.split(r"[-,\s]+", system.strip())))
        if not NUMBERS.keys() >= set(elements) or len(elements) > _MOST_ELEMENTS:
            raise CGCNNError(
                f"{system!r} is not a chemical system. "
                f"Join up to {_MOST_ELEMENTS} symbols, as in Li-Fe-O."
            )
        for size in range(1, len(elements) + 1):
            found |= {"-".join(part) for part in itertools.combinations(elements, size)}
    return sorted(found)


class Client:
    """The client pages through results, and waits and retries when it is rate-limited."""

    def __init__(self, rester: Any) -> None:
        self._search = rester.materials.summary.search
        self.version = str(rester.db_version)

    def ids(self, field: str | None = None, values: Sequence[str] = ()) -> list[str]:
        """Of the materials whose `field` is among `values`, or of all of them."""
        parts = [values[at : at + PER_REQUEST] for at in range(0, len(values), PER_REQUEST)]
        # Without any filter the client would fetch its whole data set into the user's home folder.
        queries: list[dict[str, Any]] = [{"deprecated": False}]
        if field:
            queries = [{field: list(part)} for part in parts]
        for query in queries:
            # GNoME entries have another licence and functional, so they come only when named.
            query["include_gnome"] = field == "material_ids"
        found = (
            self._search(fields=["material_id"], _sort_fields="material_id", **query)
            for query in queries
        )
        return list(dict.fromkeys(str(d["material_id"]) for documents in found for d in documents))

    def documents(self, ids: list[str]) -> Iterator[dict[str, Any]]:
        """As `build` reads them."""
        for found in self._search(
            material_ids=ids, fields=["material_id", "structure", *_LABELS, *_MODULI]
        ):
            labels = {ours: found.get(theirs) for theirs, ours in _LABELS.items()}
            labels |= {name: (found.get(name) or {}).get("vrh") for name in _MODULI}
            yield {
                "id": str(found["material_id"]),
                "database": f"MP {self.version}",
                **labels,
                "structure": found["structure"],
            }


@contextmanager
def connected() -> Iterator[Client]:
    key = os.environ.get("MP_API_KEY", "").strip()
    if not key:
        raise CGCNNError(
            "MP_API_KEY is not set. Put your key from materialsproject.org/api into it."
        )
    try:
        from mp_api.client import MPRester
        from mp_api.client.core import MPRestError
        from requests import RequestException
    except ImportError as error:
        raise CGCNNError(
            "downloading needs the official client. Run: pip install mp-api"
        ) from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            with MPRester(key, use_document_model=False, mute_progress_bars=True) as rester:
                yield Client(rester)
    except CGCNNError:
        raise
    except (MPRestError, RequestException, ValueError, KeyError) as error:
        cause = " ".join(
            re.sub(r"(https?://\S+?|url: \S+?)\?\S*", r"\1", str(error))
            .replace(key, "<key>")
            .split()
        )
        raise CGCNNError(
            f"the Materials Project request failed: {cause[:400]} Check MP_API_KEY, the ids "
            "and the network, and run the command again; it keeps what it has."
        ) from None
