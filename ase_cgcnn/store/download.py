"""The Materials Project into a store, or into a table for a hull."""

import csv
import json
import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.inputs import InputStream
from ase_cgcnn.io.materials_project import (
    HULL_COLUMNS,
    LEFT_OUT,
    Document,
    canonical_id,
    connected,
    in_requests,
    subsystems,
)
from ase_cgcnn.runtime.arguments import checked_arguments, one_or_more
from ase_cgcnn.runtime.outputs import check_output, csv_cell, open_text, replacing
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.runtime.tally import some_of
from ase_cgcnn.store.build import BuildSummary, write_store

_NO_SUCH_MATERIAL = "the Materials Project has no such material. Check the systems and ids."


@checked_arguments
def download(
    output: str | os.PathLike[str],
    *,
    system: str | Sequence[str] = (),
    id: str | Sequence[str] = (),
    all: bool = False,
    systems: str | Sequence[str] = (),
    ids: str | Sequence[str] = (),
    everything: bool = False,
    progress: Progress | None = None,
) -> BuildSummary:
    """Fetch crystals from the Materials Project, with the key in `MP_API_KEY`.

    Labels are on the GGA/GGA+U scale of the shipped models. Those from another functional, and
    impossible moduli, are left out and named in the notes and in the label `left_out`. Formation
    energies have the MP2020 corrections, `energy_per_atom` has none, and moduli are
    Voigt-Reuss-Hill averages. GNoME entries have another licence, and come only by id.

    Args:
        output: The store to write. What has arrived waits in a file beside it, so the same call
            goes on after a failure. A name that ends in `.csv` gets only what `hull=` needs, which
            is much quicker: formulas and formation energies, in eV/atom, near the hull.
        system: One chemical system such as "Li-Fe-O", or several. Subsystems come too.
        id: One material id such as "mp-149", or several.
        all: Fetch every material, in place of systems and ids.
        systems: Another name for `system`.
        ids: Another name for `id`.
        everything: Another name for `all`.
        progress: Called with the number of crystals that have arrived, and the total.

    Returns:
        How many crystals were written, the kind of each label, and notes on what is missing.

    Raises:
        CGCNNError: If there is no key or no client, a request fails, or nothing matches.

    Examples:
        >>> download("references.csv", system="Li-Fe-P-O")  # doctest: +SKIP
    """
    path = Path(output)
    chosen_systems = subsystems(one_or_more(system, systems))
    chosen_ids = [
        canonical_id(material_id)
        for listed in one_or_more(id, ids)
        for material_id in listed.replace(",", " ").split()
    ]
    if bool(all or everything) == bool(chosen_systems or chosen_ids):
        raise CGCNNError("say what to download: --system and --id, or else --all.")
    check_output(path)
    if path.suffix.lower() == ".csv":
        return _download_hull_table(path, chosen_systems, chosen_ids)
    return _download_store(path, chosen_systems, chosen_ids, progress)


def _download_hull_table(path: Path, systems: list[str], ids: list[str]) -> BuildSummary:
    with connected() as client:
        rows = client.hull_rows(systems, ids)
    if not rows:
        raise CGCNNError(_NO_SUCH_MATERIAL)
    with replacing(path) as draft, open_text(draft) as file:
        writer = csv.writer(file)
        writer.writerow(HULL_COLUMNS)
        writer.writerows([csv_cell(row[name]) for name in HULL_COLUMNS] for row in rows)
    summary = BuildSummary(done=len(rows))
    summary.labels = {"formation_energy_per_atom": "number", "energy_above_hull": "number"}
    if missing := set(ids) - {row["id"] for row in rows}:
        summary.notes.append(f"no GGA/GGA+U energy was found for {_quoted(missing)}")
    return summary


def _download_store(
    path: Path, systems: list[str], ids: list[str], progress: Progress | None
) -> BuildSummary:
    waiting = path.with_name(path.name + ".download.jsonl")
    with connected() as client:
        wanted = client.ids(systems, ids)
        if not wanted:
            raise CGCNNError(_NO_SUCH_MATERIAL)
        arrived = _keep_usable(waiting, set(wanted), client.database)
        for part in in_requests([key for key in wanted if key not in arrived]):
            documents = list(client.documents(part))
            _append(waiting, documents)
            arrived |= {document["id"]: document.get("left_out", "") for document in documents}
            if progress:
                progress(len(arrived), len(wanted))
    summary = write_store(InputStream(waiting), path)
    waiting.unlink()
    if missing := {*ids, *wanted} - arrived.keys():
        summary.notes.append(f"not found: {_quoted(missing)}")
    for group, reason in LEFT_OUT.items():
        if affected := [key for key, left_out in arrived.items() if group in left_out.split()]:
            summary.notes.append(
                f"labels are left out for materials that {reason}: {_quoted(affected)}"
            )
    return summary


def _quoted(ids: Collection[str]) -> str:
    return some_of(sorted(ids), len(ids))


def _keep_usable(path: Path, wanted: set[str], database: str) -> dict[str, str]:
    """Drop cut lines, and those of another query or release of the database.

    Returns the `left_out` label of each id that is kept.
    """
    kept: dict[str, str] = {}
    if not path.exists():
        return kept
    with replacing(path) as draft, path.open("rb") as old, draft.open("wb") as new:
        for line in old:
            with suppress(ValueError, KeyError, TypeError):
                document = json.loads(line)
                is_needed = document["id"] in wanted and document["id"] not in kept
                if is_needed and document["database"] == database:
                    kept[document["id"]] = document.get("left_out", "")
                    new.write(line.rstrip() + b"\n")
    return kept


def _append(path: Path, documents: list[Document]) -> None:
    try:
        with path.open("a", encoding="utf-8") as file:
            file.writelines(json.dumps(document) + "\n" for document in documents)
    except OSError as error:
        raise CGCNNError(
            f"{path}: writing failed ({error.strerror}). Free some space and run the command again."
        ) from error
