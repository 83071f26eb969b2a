"""The Materials Project into a store."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.materials_project import PER_REQUEST, connected, subsystems
from ase_cgcnn.runtime.outputs import check_output, replacing
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.store.build import BuildSummary, build


def download(
    output: str | os.PathLike[str],
    *,
    systems: Sequence[str] = (),
    ids: Sequence[str] = (),
    everything: bool = False,
    progress: Progress | None = None,
) -> BuildSummary:
    """Fetch chemical systems such as "Li-Fe-O" with their subsystems, ids, or everything.

    The key comes from `MP_API_KEY`. What has arrived waits in a file beside `output`, so the same
    call goes on after a failure.
    """
    path = Path(output)
    systems, ids = ([given] if isinstance(given, str) else list(given) for given in (systems, ids))
    if everything == bool(systems or ids):
        raise CGCNNError("say what to download: --system and --id, or else --all.")
    check_output(path)
    systems, waiting = subsystems(systems), path.with_name(path.name + ".download.jsonl")
    with connected() as client:
        by_id = client.ids("material_ids", ids)
        wanted = (
            client.ids()
            if everything
            else list(dict.fromkeys(client.ids("chemsys", systems) + by_id))
        )
        if not wanted:
            raise CGCNNError(
                "the Materials Project has no such material. Check the systems and ids."
            )
        have = _keep_usable(waiting, set(wanted), f"MP {client.version}")
        missing = [id for id in wanted if id not in have]
        for at in range(0, len(missing), PER_REQUEST):
            documents = list(client.documents(missing[at : at + PER_REQUEST]))
            _append(waiting, "".join(json.dumps(document) + "\n" for document in documents))
            have |= {document["id"] for document in documents}
            if progress:
                progress(len(have), len(wanted))
    summary = build(waiting, path)
    waiting.unlink()
    if lost := len(set(ids)) - len(by_id) + max(len(wanted) - len(have), 0):
        names = [id for id in (*ids, *wanted) if id not in have]
        summary.notes.append(f"{lost:,} ids were not found, among: {', '.join(names[:10])}")
    return summary


def _keep_usable(path: Path, wanted: set[str], database: str) -> set[str]:
    """Drop cut lines, and those of another query or release of the database. Returns the ids."""
    kept: set[str] = set()
    if path.exists():
        with replacing(path) as draft, path.open("rb") as old, draft.open("wb") as new:
            for line in old:
                with suppress(ValueError, KeyError, TypeError):
                    document = json.loads(line)
                    if (
                        document["id"] in wanted
                        and document["id"] not in kept
                        and document["database"] == database
                    ):
                        kept.add(document["id"])
                        new.write(line.rstrip() + b"\n")
    return kept


def _append(path: Path, text: str) -> None:
    try:
        with path.open("a", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise CGCNNError(
            f"{path}: writing failed ({error.strerror}). Free some space and run the command again."
        ) from error
