"""Error against the number of training crystals: from scratch, on embeddings, and fine-tuned.

    python tests/benchmarks/fine_tuning.py DATA

No shipped model but `perovskite` learned either property. Run it again to go on after a stop.
"""

import random

import numpy as np
from workspace import HEAT, arguments, log

from ase_cgcnn import build, embed, train
from ase_cgcnn.io.formats import extxyz
from ase_cgcnn.training.ridge import robust_ridge
from ase_cgcnn_cli.tables import Table, figure

SIZES = (100, 300, 1000, 3000)
VALIDATION_RATIO = 8  # training crystals to one for validation, as in a drawn split
MOST_SCORED = 1000
MOST_ATOMS = 10  # keeps the run short
SOURCES = {HEAT: "perovskites.extxyz.gz", "energy_above_hull": "mp/*.extxyz.gz"}


def sample(data, target, scored_part):
    """Seeded samples of the small labelled crystals, by part of the data's own split."""
    frames = {"train": [], scored_part: []}
    for path in sorted(data.glob(SOURCES[target])):
        for frame in extxyz.split(path):
            if frame.count("\n") <= 1 + MOST_ATOMS and f"{target}=" in frame:
                frames.get(frame.partition("split=")[2].split()[0], []).append(frame)
    for listed in frames.values():
        random.Random(0).shuffle(listed)
    most_labelled = max(SIZES) + max(SIZES) // VALIDATION_RATIO
    return frames["train"][:most_labelled], frames[scored_part][:MOST_SCORED]


def rows_for(chosen, target):
    labelled, scored = sample(chosen.data, target, chosen.part)
    frames = labelled + scored
    crystals = chosen.work / f"{target}.extxyz"
    crystals.write_text("".join(f"{len(frame.splitlines()) - 1}\n{frame}" for frame in frames))
    store = crystals.with_suffix(".h5")
    build(crystals, store, workers=1)
    labels = np.array([extxyz.parse(frame).labels[target] for frame in frames])
    ids = [extxyz.id_in(frame) for frame in frames]
    embeddings = embed(crystals, chosen.start)
    test = slice(len(labelled), None)
    log(f"{target}: scored on {len(scored)} crystals")

    for size in SIZES:
        known = size + size // VALIDATION_RATIO
        parts = dict.fromkeys(ids[:known], "val") | dict.fromkeys(ids[:size], "train")
        parts |= dict.fromkeys(ids[test], "test")
        split = chosen.work / "split.csv"
        split.write_text("id,split\n" + "".join(f"{id},{part}\n" for id, part in parts.items()))
        errors = {}
        for name, options in {
            "scratch": {"epochs": chosen.scratch_epochs or None},
            "tuned": {"start_from": chosen.start},
        }.items():
            output = chosen.work / f"{target}-{size}-{name}.safetensors"
            summary = train(store, output, target=target, split=split, resume=True, **options)
            errors[name] = summary.scores["test"][target]
        fit = robust_ridge(embeddings[:known], labels[:known])
        ridge = np.abs(embeddings[test] @ fit.slopes + fit.intercept - labels[test]).mean()
        scratch, tuned = errors.values()
        maes = (tuned["baseline"], scratch["mae"], ridge, tuned["mae"])
        row = [f"`{target}`", f"{size:,}", *(figure(mae, ".3f") for mae in maes)]
        log(" ".join(row))
        yield row


def main():
    chosen = arguments(
        __doc__,
        ("--start", {"default": "legacy", "help": "the model to fine-tune"}),
        ("--scratch-epochs", {"type": int, "default": 60, "help": "0 for the default schedule"}),
        ("--part", {"default": "test", "help": "val, when choosing a recipe"}),
    )
    rows = [row for target in SOURCES for row in rows_for(chosen, target)]
    header = ["property", "crystals", "the mean", "from scratch", "ridge", "fine-tuned"]
    print(Table(header, rows).markdown())


if __name__ == "__main__":
    main()
