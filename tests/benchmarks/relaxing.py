"""What `relax` adds to a screening, and what it costs beside ASE's usual loop.

python tests/benchmarks/relaxing.py DATA --split test --potential nequix

It screens a sample of each set, and relaxes the part that is predicted nearest to the hull.
Stability is judged against the DFT references. With --fire N, it instead relaxes N new-family
candidates both ways. Run it with nothing else on the machine.
"""

import time

import numpy as np
from ase.filters import FrechetCellFilter
from ase.optimize import FIRE
from outside import held_out_sets
from workspace import FORMATION, arguments

from ase_cgcnn import relax, screen
from ase_cgcnn.crystal.convert import from_object, to_atoms
from ase_cgcnn.energies.mp2020 import formation_energy
from ase_cgcnn.relaxing.potentials import Potential
from ase_cgcnn_cli.tables import Table

SETS = ("wbm, family", "slices-inputs", "pnictides, unrelaxed")
RELAXED_FRACTION = 0.4
HEIGHT = "energy_above_hull"


def sample(crystals, count):
    return [
        crystals[index] for index in np.random.default_rng(0).permutation(len(crystals))[:count]
    ]


def column(rows, name):
    return np.array([row[name] for row in rows], float)


def f1(called, stable):
    return 2 * (called & stable).sum() / max(called.sum() + stable.sum(), 1)


def two_stages(crystals, potential, hull):
    rows = screen(crystals, hull=hull).rows
    heights = column(rows, HEIGHT)
    is_stable = column(rows, f"input_{HEIGHT}") <= 0
    best = np.argsort(heights)[: int(RELAXED_FRACTION * len(rows))]
    began = time.perf_counter()
    summary = relax([crystals[index] for index in best], potential=potential, hull=hull)
    seconds = time.perf_counter() - began

    truth = column(rows, f"input_{FORMATION}")[best]
    before = np.abs(column(rows, FORMATION)[best] - truth)
    after = np.abs(column(summary.rows, FORMATION) - truth)
    final = heights.copy()
    final[best] = column(summary.rows, HEIGHT)
    return [
        f"{len(best)} of {len(rows)}, {summary.failed} failed",
        f"{before.mean():.4f}, {np.nanmean(after):.4f}",
        f"{np.nanquantile(after, 0.9):.3f}",
        f"{f1(heights <= 0, is_stable):.3f}, {f1(final <= 0, is_stable):.3f} ({is_stable.sum()})",
        f"{seconds:.0f}",
    ]


def against_fire(crystals, choice):
    """`relax` goes first, since no worker can be started once the potential is loaded here."""
    began = time.perf_counter()
    ours = column(relax(crystals, potential=choice).rows, FORMATION)
    our_seconds = time.perf_counter() - began

    began = time.perf_counter()
    potential = Potential.of(choice)
    calculator = potential.calculator()
    calls = []
    calculate = calculator.calculate
    calculator.calculate = lambda *given, **named: (calls.append(1), calculate(*given, **named))
    ends = list(map(to_atoms, crystals))
    totals = []
    for atoms in ends:
        atoms.calc = calculator
        FIRE(FrechetCellFilter(atoms), logfile=None).run(fmax=0.05, steps=500)
        totals.append(atoms.get_potential_energy())
    their_seconds = time.perf_counter() - began
    their_calls = len(calls)
    relax(crystals, potential=calculator)

    theirs = [
        formation_energy(end.composition(), total / len(end.numbers), end, potential.is_corrected)
        for end, total in zip(map(from_object, ends), totals, strict=True)
    ]
    gaps = ours - np.array(theirs)
    print(f"calls: {len(calls) - their_calls} against FIRE's {their_calls}")
    print(f"seconds, with loading: {our_seconds:.0f} against {their_seconds:.0f}")
    print(f"ours less FIRE's energy: mean {gaps.mean():+.4f}, median {np.median(gaps):+.4f}")
    print(f"{np.sum(gaps > 0.005)} higher and {np.sum(gaps < -0.005)} lower by over 0.005 eV/atom")


def main():
    chosen = arguments(
        __doc__,
        ("--split", {"choices": ("val", "test"), "default": "val"}),
        ("--potential", {"action": "append", "required": True}),
        ("--crystals", {"type": int, "default": 300, "help": "screened from each set"}),
        ("--set", {"action": "append", "choices": SETS}),
        ("--fire", {"type": int, "metavar": "N"}),
    )
    sets = held_out_sets(chosen.data, chosen.split)
    if chosen.fire:
        against_fire(sample(sets[SETS[0]], chosen.fire), chosen.potential[0])
        return
    hull = chosen.data / "references.csv.gz"
    heads = ["potential", "set", "relaxed", "their MAE before, after", "90% within"]
    heads += ["F1 before, after (stable)", "seconds"]
    rows = [
        [
            choice.partition("=")[0],
            name,
            *two_stages(sample(sets[name], chosen.crystals), choice, hull),
        ]
        for choice in chosen.potential
        for name in chosen.set or SETS
    ]
    print(Table(heads, rows, 2).markdown())


if __name__ == "__main__":
    main()
