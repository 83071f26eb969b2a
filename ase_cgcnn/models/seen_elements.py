"""Which elements a model learned from, and what that means for a crystal."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS, SYMBOLS
from ase_cgcnn.models.domain import ANIONS, leading_anions
from ase_cgcnn.models.registry import Model
from ase_cgcnn.models.spec import Spec, Target
from ase_cgcnn.properties import FORMATION

# An element is rare under one count in this many, over all elements, held within these bounds.
_RARE_ONE_IN = 6000
_RARE_UNDER = (3, 50)


@dataclass
class Shortfalls:
    """What training lacked for the crystals of one chunk."""

    empty: dict[str, list[int]] = field(default_factory=dict)  # by property: rows with no value
    warnings: list[tuple[int, str]] = field(default_factory=list)  # each with its row
    notes: dict[str, str] = field(default_factory=dict)  # by property, for the job as a whole


class SeenElements:
    """Judges crystals by how often their elements came with each label in training.

    An element that no checkpoint saw refuses a crystal. One that never came with some label leaves
    that property empty, and one that seldom did makes it doubtful. The crystal gets a warning if
    that strikes its formation energy, or all that one checkpoint gives. Otherwise the job gets a
    note, since most rows would be warned of a property that few users look at.

    A fine-tuned checkpoint also warns of the elements and anions that its fine-tuning lacked.
    """

    def __init__(self, model: Model) -> None:
        self._model_name = model.name
        seen = model.elements
        self._unseen = np.array([n for n in range(ELEMENTS) if SYMBOLS[n] not in seen])
        # By atomic number, then by property: the few training crystals that had both.
        self._counts: dict[int, dict[str, int]] = {}
        self._notes = {}
        by_checkpoint: dict[object, list[str]] = {}
        for name, origin in model.origins.items():
            by_checkpoint.setdefault(origin.checkpoint, []).append(name)
            known = model.specs[origin.checkpoint].elements
            counts = _scarce_elements(model.targets[name], known, seen)
            self._notes[name] = _note(name, counts)
            for number, count in counts.items():
                self._counts.setdefault(number, {})[name] = count
        self._tuned = {
            origin.model: model.specs[origin.checkpoint]
            for origin in model.origins.values()
            if model.specs[origin.checkpoint].untuned_elements
            or model.specs[origin.checkpoint].untuned_anions
        }
        self._scarce = np.array(sorted(self._counts), dtype=np.int64)

        self._warned: dict[int, dict[str, int]] = {}  # the part of `_counts` that rows are told
        for number, struck in self._counts.items():
            names = [FORMATION] if FORMATION in struck else []
            for together in by_checkpoint.values():
                if struck.keys() >= set(together):
                    names += together
            self._warned[number] = {name: struck[name] for name in names}

    def refusals(self, compositions: np.ndarray) -> dict[int, str]:
        """The cause for each row of (C, ELEMENTS) atoms with an element that was never seen."""
        symbols: dict[int, list[str]] = {}
        for row, number in _occurrences(compositions, self._unseen):
            symbols.setdefault(row, []).append(SYMBOLS[number])
        return {
            row: f"has {', '.join(unseen)}, which the model {self._model_name} never saw in "
            "training. Fine-tune it on such crystals with `cgcnn train --from`."
            for row, unseen in symbols.items()
        }

    def shortfalls(self, compositions: np.ndarray) -> Shortfalls:
        """For (C, ELEMENTS) atoms by atomic number."""
        found = Shortfalls()
        for row, number in _occurrences(compositions, self._scarce):
            warned = self._warned[number]
            found.warnings += [(row, text) for text in _warnings(SYMBOLS[number], warned)]
            for name, count in self._counts[number].items():
                if not count:
                    found.empty.setdefault(name, []).append(row)
                if name not in warned:
                    found.notes[name] = self._notes[name]
        for name, spec in self._tuned.items():
            found.warnings += _untuned(name, spec, compositions)
        return found


def _untuned(model: str, spec: Spec, compositions: np.ndarray) -> Iterator[tuple[int, str]]:
    """One warning for each row of a chemistry that the fine-tuning of `model` lacked."""
    lacked: dict[int, str] = {}
    numbers = np.array([NUMBERS[symbol] for symbol in spec.untuned_elements], dtype=np.int64)
    for row, number in _occurrences(compositions, numbers):
        lacked.setdefault(row, f"no crystal with {SYMBOLS[number]}")
    for row, index in enumerate(leading_anions(compositions).tolist()):
        anion = ANIONS[index]
        if anion in spec.untuned_anions:
            kind = "without an anion" if anion == "none" else f"whose anion is {anion}"
            lacked[row] = f"hardly any crystal {kind}"
    for row, what in lacked.items():
        yield row, f"the fine-tuning of {model} had {what}: its values and intervals may not hold"


def _scarce_elements(target: Target, known: Iterable[str], symbols: set[str]) -> dict[int, int]:
    """By atomic number, those of `symbols` that few crystals with this label held, and how many."""
    if not target.elements:  # an imported model says only which elements it knows
        return {NUMBERS[symbol]: 0 for symbol in symbols.difference(known)}
    enough = np.clip(sum(target.elements.values()) / _RARE_ONE_IN, *_RARE_UNDER)
    counts = {NUMBERS[symbol]: target.elements.get(symbol, 0) for symbol in symbols}
    return {number: count for number, count in counts.items() if count < enough}


def _warnings(symbol: str, counts: Mapping[str, int]) -> Iterator[str]:
    if empty := [name for name, count in counts.items() if not count]:
        names = ", ".join(empty)
        yield f"no value for {names}: no crystal with {symbol} had such a label in training"
    if rare := [(count, name) for name, count in counts.items() if count]:
        count, name = min(rare)
        yield f"{symbol} is rare in training: {count} crystals with a {name}"


def _note(name: str, counts: Mapping[int, int]) -> str:
    absent = [SYMBOLS[number] for number in sorted(counts) if not counts[number]]
    rare = [SYMBOLS[number] for number in sorted(counts) if counts[number]]
    parts = []
    if absent:
        parts.append(f"empty for crystals with {', '.join(absent)}")
    if rare:
        parts.append(f"doubtful for crystals with {', '.join(rare)}")
    return f"{name} is {', and '.join(parts)}: training had too few such labels"


def _occurrences(compositions: np.ndarray, numbers: np.ndarray) -> Iterator[tuple[int, int]]:
    """The row and the atomic number, wherever a crystal has one of these elements."""
    rows, places = compositions.take(numbers, axis=1).nonzero()
    return zip(rows.tolist(), numbers[places].tolist(), strict=True)
