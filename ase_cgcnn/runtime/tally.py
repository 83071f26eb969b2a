"""What became of the inputs of one job."""

from dataclasses import dataclass, field

from ase_cgcnn.errors import CGCNNError

_MESSAGES_KEPT = 1000  # of each kind, so that memory does not grow with the job
_ERRORS_QUOTED = 20
_INPUTS_QUOTED = 5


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

    def succeed(self, id: str, warnings: list[str]) -> None:
        self.done += 1
        if not warnings:
            return
        self.warned += 1
        if len(self.warnings) < _MESSAGES_KEPT:
            self.warnings.append(f"{id}: {'; '.join(warnings)}")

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
