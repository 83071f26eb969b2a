"""The paper's perovskite study: train, draw the A and B tables, pick groups, search and count.

python tests/benchmarks/perovskites.py DATA [--picture docs/images/perovskite-sites.png]
"""

from pathlib import Path

import numpy as np
from paper import trained
from workspace import HEAT, arguments, write_frames

from ase_cgcnn import explain, screen
from ase_cgcnn.crystal.elements import NUMBERS, table_position
from ase_cgcnn.io.chunks import read_all
from ase_cgcnn_cli.tables import Table

STABLE = 0.2


def group_of(symbol):
    return table_position(NUMBERS[symbol])[1]


def best_groups(means, among=range(1, 15)):
    """The three adjacent groups whose elements have the lowest mean."""

    def mean(first):
        return np.mean(
            [value for symbol, value in means.items() if first <= group_of(symbol) < first + 3]
        )

    first = min(among, key=mean)
    return range(first, first + 3)


def main():
    chosen = arguments(
        __doc__, ("--picture", {"type": Path, "default": Path("perovskite-sites.png")})
    )
    source, model = chosen.data / "perovskites.extxyz.gz", trained(chosen, "simple-site").path
    # The groups are picked from training crystals alone.
    training = write_frames(
        chosen.work / "perovskites-train.extxyz", [source], lambda frame: "split=train" in frame
    )
    rows = explain(training, chosen.picture, model=model, sites=[0, 1]).rows
    on_a, on_b = (
        {row["element"]: row["mean"] for row in rows if row["site"] == site} for site in (0, 1)
    )
    for name, means in (("A", on_a), ("B", on_b)):
        ranked = sorted(means, key=means.get)
        print(f"{name}: lowest {', '.join(ranked[:12])}; highest {', '.join(ranked[:-7:-1])}")

    labels = [crystal.labels for crystal in read_all([str(source)])]
    stable = np.array([label[HEAT] <= STABLE for label in labels])
    test = np.array([label["split"] == "test" for label in labels])
    a, b = (np.array([group_of(label[key]) for label in labels]) for key in ("a_site", "b_site"))
    searches = {"everything": np.ones(len(labels), dtype=bool)}
    for name, groups_a, groups_b in (
        ("ours", best_groups(on_a), best_groups(on_b)),
        ("ours, A from the p block", best_groups(on_a, range(13, 15)), best_groups(on_b)),
        ("the paper's", range(13, 16), range(4, 7)),
    ):
        spans = f"A in {groups_a[0]}-{groups_a[-1]}, B in {groups_b[0]}-{groups_b[-1]}"
        searches[f"{name}: {spans}"] = np.isin(a, groups_a) & np.isin(b, groups_b)
    predicted = np.array([row[HEAT] for row in screen(source, model="perovskite").rows])
    searches[f"predicted at most {STABLE} by the `perovskite` model"] = predicted <= STABLE

    table = []
    for name, found in searches.items():
        table.append([name])
        for part in (np.ones_like(test), test):
            hits, tried = (stable & found & part).sum(), (found & part).sum()
            table[-1] += [f"{hits:,} of {tried:,}", f"{hits / tried / stable[part].mean():.1f}"]
    print(
        Table(
            ["search", "stable", "enrichment", "stable, test only", "enrichment, test only"], table
        ).markdown()
    )
    for label in labels:
        if label["anion"] == "O3" and label["a_site"] + label["b_site"] in (
            "PbTi",
            "PbZr",
            "SnTa",
            "PbMo",
        ):
            print(f"{label['a_site']}{label['b_site']}O3: {label[HEAT]} ({label['split']})")


if __name__ == "__main__":
    main()
