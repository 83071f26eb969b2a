"""Train from scratch on splits of the paper's sizes, and print our errors beside its figures.

    python tests/benchmarks/paper.py DATA [--work FOLDER] [--only RUN ...]

Run it again to go on after a stop: finished models are kept.
"""

from workspace import FORMATION, HEAT, arguments, log, store

from ase_cgcnn import info, train
from ase_cgcnn.properties import scored_as
from ase_cgcnn_cli.tables import Table

SIMPLE = {"preset": "paper-simple", "training": {"batch_size": 64}}
# Each run's split, config, epochs, and the paper's test figure for each target.
RUNS = {
    "elastic": (
        "elastic",
        None,
        None,
        {"bulk_modulus": 0.054, "shear_modulus": 0.087, "poisson_ratio": 0.030},
    ),
    "formation": ("formation", None, None, {FORMATION: 0.039}),
    "fermi": ("fermi", None, None, {"efermi": 0.363}),
    "band-gap": ("band-gap", None, None, {"band_gap": 0.388}),
    "metal": ("metal", None, None, {"is_metal": 0.95}),
    "total-energy": ("total-energy", None, None, {"energy_per_atom": 0.072}),
    "gated": ("formation", "paper-gated", 30, {FORMATION: 0.039}),
    "simple": ("formation", "paper-simple", 30, {FORMATION: 0.112}),
    "simple-site": (
        None,
        SIMPLE | {"model": {"pooling": "site"}},
        100,
        {HEAT: 0.130},
    ),
    "simple-softmax": (None, SIMPLE, 100, {HEAT: 0.099}),
}


def trained(chosen, run):
    split, config, epochs, figures = RUNS[run]
    return train(
        store(chosen, "mp" if split else "perovskites"),
        chosen.work / f"paper-{run}.safetensors",
        targets=list(figures),
        split=split and chosen.data / "splits" / f"paper-{split}.csv",
        config=config,
        epochs=epochs,
        resume=True,
        log=log,
    )


def main():
    chosen = arguments(__doc__, ("--only", {"nargs": "+", "choices": RUNS, "default": RUNS}))
    rows = []
    for run in chosen.only:
        summary = trained(chosen, run)
        (checkpoint,) = info(summary.path)["checkpoints"].values()
        training = checkpoint["training"]
        for name, published in RUNS[run][3].items():
            scores = summary.scores["test"][name]
            ours = f"{scores['mae']:.3f}" if "mae" in scores else f"AUC {scores['auc']:.3f}"
            counts = [f"{training['crystals']['train']:,}", str(training["epochs"])]
            rows.append(
                [
                    run if RUNS[run][1] else "default",
                    scored_as(name),
                    *counts,
                    ours,
                    f"{published:.3f}",
                ]
            )
    print(
        Table(
            ["model", "property", "training crystals", "epochs", "ours", "paper"], rows, 2
        ).markdown()
    )


if __name__ == "__main__":
    main()
