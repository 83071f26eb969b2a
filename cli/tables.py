"""Tables of text, for a terminal or for Markdown."""

from dataclasses import dataclass


@dataclass
class Table:
    """Cells that are already text. The first `text_columns` align left, the numbers right."""

    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1

    def markdown(self) -> str:
        rule = ["---" if i < self.text_columns else "--:" for i in range(len(self.header))]
        return "\n".join(f"| {' | '.join(row)} |" for row in (self.header, rule, *self.rows))


def figure(value: float | None, form: str = "#.3g") -> str:
    """A number for a cell, to three digits by default; nothing for `None`."""
    return "" if value is None else format(value, form).removesuffix(".")
