"""How far site energies agree between models that differ only in their seed.

python tests/benchmarks/site_energies.py DATA
"""

import itertools

import numpy as np
from workspace import FORMATION, arguments, log, store

from ase_cgcnn import predict, train
from ase_cgcnn.crystal.convert import to_atoms
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.splits import stated_split
from ase_cgcnn_cli.tables import Table

EPOCHS = 10


def less_group_means(values, groups):
    """Each column, less its mean over the sites of the same group."""
    index = np.unique(groups, return_inverse=True)[1]
    return (
        values
        - np.array([np.bincount(index, row) / np.bincount(index) for row in values])[:, index]
    )


def main():
    chosen = arguments(__doc__)
    db, split = store(chosen, "mp"), chosen.data / "splits" / "paper-formation.csv"
    with Store(db) as opened:
        runs = opened.runs(stated_split(opened, split, [])["val"])
        frames = [to_atoms(crystal) for run in runs for crystal in opened.crystals(run)]
    predictions = []
    for seed in range(3):
        path = chosen.work / f"seed-{seed}.safetensors"
        options = {"split": split, "epochs": EPOCHS, "seed": seed, "resume": True, "log": log}
        scores = train(db, path, targets=[FORMATION], **options).scores["val"][FORMATION]
        print(f"seed {seed}: validation MAE {scores['mae']:.4f}")
        predictions.append(predict(frames, path, on_error="report"))
    usable = [at for at, row in enumerate(predictions[0]) if not row["error"]]
    sites = np.array(
        [np.concatenate([rows[at]["site_energies"] for at in usable]) for rows in predictions]
    )
    element = np.concatenate([frames[at].numbers for at in usable])
    crystal = np.concatenate([np.full(len(frames[at]), at) for at in usable])
    within_both = less_group_means(sites, 200 * crystal + element)
    comparisons = {
        "whole crystals": np.array(
            [[rows[at][FORMATION] for at in usable] for rows in predictions]
        ),
        "any two sites": sites,
        "sites of one element, in any crystals": less_group_means(sites, element),
        "sites of one crystal": less_group_means(sites, crystal),
        "unlike sites of one element in one crystal": within_both[
            :, np.abs(within_both).max(axis=0) > 1e-3
        ],
    }
    rows = []
    for name, values in comparisons.items():
        pairs = list(itertools.combinations(values, 2))
        correlation = np.mean([np.corrcoef(*pair)[0, 1] for pair in pairs])
        difference = np.sqrt(np.mean([(one - other) ** 2 for one, other in pairs]))
        rows.append([name, f"{correlation:.3f}", f"{values.std():.3f}", f"{difference:.3f}"])
    print(f"{len(usable):,} crystals, {len(element):,} sites")
    print(Table(["comparing", "correlation", "spread, eV", "RMS difference, eV"], rows).markdown())


if __name__ == "__main__":
    main()
