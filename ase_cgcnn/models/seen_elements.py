"""Which elements a model learned from, and what that means for a crystal."""

from collections.abc import Iterator

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS, SYMBOLS
from ase_cgcnn.models.domain import rare_elements
from ase_cgcnn.models.registry import Model


class SeenElements:
    """An element that was never seen refuses a crystal. One that never came with some label takes
    that property away, and one that seldom did gives a warning.

    Every method takes compositions: (C, ELEMENTS) atoms by atomic number.
    """

    def __init__(self, model: Model) -> None:
        self._model_name = model.name
        seen = set.intersection(*(set(spec.elements) for spec in model.specs.values()))
        self._unseen = np.array([n for n in range(ELEMENTS) if SYMBOLS[n] not in seen])

        self._unlabelled: dict[int, list[str]] = {}  # by element: targets with no label for it
        fewest: dict[int, tuple[int, str]] = {}  # by element: its least count, and for which target
        for name, target in model.targets.items():
            if not target.elements:  # an imported model does not say
                continue
            for symbol in seen:
                if not target.elements.get(symbol):
                    self._unlabelled.setdefault(NUMBERS[symbol], []).append(name)
            for number, count in rare_elements(target.elements, seen).items():
                if count and (number not in fewest or (count, name) < fewest[number]):
                    fewest[number] = (count, name)

        self._warnings: dict[int, list[str]] = {}
        for number, names in self._unlabelled.items():
            self._warnings[number] = [
                f"no value for {', '.join(names)}: no crystal with {SYMBOLS[number]} had such a "
                "label in training"
            ]
        for number, (count, name) in fewest.items():
            text = f"{SYMBOLS[number]} is rare in training: {count} crystals with a {name}"
            self._warnings.setdefault(number, []).append(text)
        self._warned = np.array(sorted(self._warnings), dtype=np.int64)
        self._lacking = np.array(sorted(self._unlabelled), dtype=np.int64)

    def refusals(self, compositions: np.ndarray) -> dict[int, str]:
        """The cause, for each row that has an element which the model never saw."""
        symbols: dict[int, list[str]] = {}
        for row, number in _occurrences(compositions, self._unseen):
            symbols.setdefault(row, []).append(SYMBOLS[number])
        return {
            row: f"has {', '.join(unseen)}, which the model {self._model_name} never saw in "
            "training. Fine-tune it on such crystals with `cgcnn train --from`."
            for row, unseen in symbols.items()
        }

    def unlabelled_rows(self, compositions: np.ndarray) -> dict[str, list[int]]:
        """By target, the rows that can have no value for it."""
        rows: dict[str, list[int]] = {}
        for row, number in _occurrences(compositions, self._lacking):
            for name in self._unlabelled[number]:
                rows.setdefault(name, []).append(row)
        return rows

    def warnings(self, compositions: np.ndarray) -> Iterator[tuple[int, str]]:
        """Each with its row."""
        for row, number in _occurrences(compositions, self._warned):
            for text in self._warnings[number]:
                yield row, text


def _occurrences(compositions: np.ndarray, numbers: np.ndarray) -> Iterator[tuple[int, int]]:
    """The row and the atomic number, wherever a crystal has one of these elements."""
    rows, places = compositions.take(numbers, axis=1).nonzero()
    return zip(rows.tolist(), numbers[places].tolist(), strict=True)
