"""What a modeller should hear about the labels that go into a store."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.crystal.labels import PREDICTED_BY
from ase_cgcnn.properties import lookup
from ase_cgcnn.runtime.tally import some_of


@dataclass(frozen=True)
class _Range:
    """What no real crystal's value lies outside, and the usual reason why a label does."""

    low: float
    high: float
    advice: str = "Check their unit."


_TOTALS = "If they are totals for the cell, add --per-atom {name}."
_GAP = _Range(0, 25)  # solid neon's is 22 eV
_MODULUS = _Range(0, 1000)  # twice diamond's
_POSSIBLE = {
    # The most stable fluorides reach -4.5 eV/atom, and a free tungsten atom has +8.9.
    "formation_energy_per_atom": _Range(-5.5, 10, _TOTALS),
    # On the Materials Project's scale, where the lowest is near -14.3 eV/atom.
    "energy_per_atom": _Range(-16, 10, f"{_TOTALS} Other codes and functionals do reach them."),
    "energy_above_hull": _Range(-5.5, 10, "Check that they are in eV/atom, not meV/atom."),
    "volume_per_atom": _Range(1, 2000, _TOTALS),
    "band_gap": _GAP,
    "band_gap_hse": _GAP,
    "band_gap_experiment": _GAP,
    "efermi": _Range(-30, 30),
    "bulk_modulus": _MODULUS,
    "shear_modulus": _MODULUS,
    "poisson_ratio": _Range(-1, 0.5, "Such a crystal is not elastically stable."),
}
_COMPONENT = re.compile(r"(.+)_(\d+)")


class LabelChecks:
    """Sees every stored crystal's labels, and sums up at the end."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._impossible: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._left_out: Counter[str] = Counter()
        self._predicted_by: Label = ""

    def see(self, id: str, labels: dict[str, Label]) -> None:
        self._counts.update(labels.keys())
        self._predicted_by = labels.get(PREDICTED_BY, self._predicted_by)
        for name in labels.keys() & _POSSIBLE.keys():
            value = labels[name]
            possible = _POSSIBLE[name]
            if not isinstance(value, str) and not possible.low <= value <= possible.high:
                self._impossible[name] += 1
                self._examples.setdefault(name, f"{value:g} for {id}")

    def see_left_out(self, names: Iterable[str]) -> None:
        self._left_out.update(names)

    def notes(self) -> list[str]:
        notes = [self._impossible_note(name) for name in sorted(self._impossible)]
        if self._predicted_by:
            notes.append(
                f"{self._counts[PREDICTED_BY]:,} crystals carry predictions "
                f"({self._predicted_by}), which are now labels: a model trained on them learns "
                "that model, not DFT"
            )
        if self._left_out:
            notes.append(
                "left out, as they are not one value or a short vector for the whole crystal: "
                + some_of(list(self._left_out), len(self._left_out))
            )
        if ragged := self._ragged_vectors():
            notes.append(
                "these vectors differ in length from crystal to crystal, so they may have a value "
                f"for each atom, which is no label: {some_of(ragged, len(ragged))}"
            )
        return notes

    def _impossible_note(self, name: str) -> str:
        possible = _POSSIBLE[name]
        span = f"{possible.low:g} to {possible.high:g} {lookup(name).unit}".strip()
        return (
            f"{self._impossible[name]:,} of {self._counts[name]:,} values of {name} are outside "
            f"its possible range of {span}, such as {self._examples[name]}. "
            + possible.advice.format(name=name)
        )

    def _ragged_vectors(self) -> list[str]:
        """Those whose last component is on fewer crystals than their first."""
        last: dict[str, int] = {}
        for component in filter(None, map(_COMPONENT.fullmatch, self._counts)):
            last[component[1]] = max(int(component[2]), last.get(component[1], 0))
        return [
            name
            for name, index in last.items()
            if self._counts[f"{name}_{index}"] < self._counts[f"{name}_0"]
        ]
