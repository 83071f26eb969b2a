"""What became of the inputs of one job."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ase_cgcnn.errors import CGCNNError

_MESSAGES_KEPT = 1000  # of each kind, so that memory does not grow with the job
_ERRORS_QUOTED = 20
_INPUTS_QUOTED = 5
# What differs between warnings of one kind: a measured value, or a system such as Fe-Ru.
_PARTICULARS = re.compile(r"\d+\.\d+|(of [A-Z][\w, ]*? )?in [A-Z][a-z]?(-[A-Z][a-z]?)+")


def some_of(names: Sequence[str], count: int) -> str:
    """Such as `a, b, c, d, e and 7 more`, from the first `names` of `count`."""
    shown = names[:_INPUTS_QUOTED]
    more = f" and {count - len(shown):,} more" if count > len(shown) else ""
    return ", ".join(shown) + more


@dataclass
class WarningGroup:
    """The crystals whose warnings are equal, but for the values and systems in them."""

    text: str  # as the first has it
    ids: list[str] = field(default_factory=list)  # of the first few
    count: int = 0

    def __str__(self) -> str:
        others = f" (likewise {some_of(self.ids[1:], self.count - 1)})" if self.count > 1 else ""
        return f"{self.ids[0]}: {self.text}{others}"


@dataclass
class Tally:
    """What became of the inputs of one job.

    Attributes:
        done: How many crystals were used.
        failed: How many inputs could not be used.
        warned: How many of the crystals that were used have a warning.
        skipped: How many files in folders were passed over as not being structures.
        errors: The messages of the first 1,000 failures.
        warnings: The warnings of the first 1,000 crystals that have any, each after its id.
        warning_groups: Each kind of warning once. As text, a group names its first crystals.
        notes: Remarks on the job as a whole.
        skipped_files: The names of the first 1,000 files that were skipped.
    """

    done: int = 0
    failed: int = 0
    warned: int = 0
    skipped: int = 0
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    skipped_files: list[str] = field(default_factory=list)
    warning_groups: dict[str, WarningGroup] = field(default_factory=dict, kw_only=True)

    def succeed(self, id: str, warnings: list[str]) -> None:
        self.done += 1
        self.warn(id, warnings)

    def warn(self, id: str, warnings: Sequence[str]) -> None:
        if not warnings:
            return
        self.warned += 1
        if len(self.warnings) < _MESSAGES_KEPT:
            self.warnings.append(f"{id}: {'; '.join(warnings)}")
        for text in warnings:
            self._join_group(WarningGroup(text, [id], 1))

    def _join_group(self, new: WarningGroup) -> None:
        kind = _PARTICULARS.sub("N", new.text)
        if kind in self.warning_groups or len(self.warning_groups) < _MESSAGES_KEPT:
            group = self.warning_groups.setdefault(kind, WarningGroup(new.text))
            group.ids += new.ids[: _INPUTS_QUOTED - len(group.ids)]
            group.count += new.count

    def fail(self, error: str) -> None:
        self.failed += 1
        if len(self.errors) < _MESSAGES_KEPT:
            self.errors.append(error)

    def skip(self, source: str) -> None:
        self.skipped += 1
        if len(self.skipped_files) < _MESSAGES_KEPT:
            self.skipped_files.append(source)

    def note(self, text: str) -> None:
        """Each note is kept once."""
        if len(self.notes) < _MESSAGES_KEPT and text not in self.notes:
            self.notes.append(text)

    def add(self, other: "Tally") -> None:
        self.done += other.done
        self.failed += other.failed
        self.warned += other.warned
        self.skipped += other.skipped
        self.skipped_files += other.skipped_files[: _MESSAGES_KEPT - len(self.skipped_files)]
        for text in other.notes:
            self.note(text)
        self.errors += other.errors[: _MESSAGES_KEPT - len(self.errors)]
        self.warnings += other.warnings[: _MESSAGES_KEPT - len(self.warnings)]
        for group in other.warning_groups.values():
            self._join_group(group)

    def require_any(self, inputs: list[str]) -> None:
        """Refuse a job in which no crystal could be used."""
        if self.done:
            return
        if self.errors:
            raise CGCNNError(
                "\n".join(["no crystal could be used.", *self.errors[:_ERRORS_QUOTED]])
            )
        raise CGCNNError(
            f"found no structure files in {', '.join(inputs[:_INPUTS_QUOTED]) or 'an empty list'} "
            f"({self.skipped} other files were skipped). Give CIF, POSCAR, extxyz or the like."
        )
