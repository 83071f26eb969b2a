"""Tables of text, for a terminal or for Markdown."""

from dataclasses import dataclass


@dataclass
class Table:
    """Cells that are already text. The first `text_columns` align left, the numbers right."""

    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1

    def plain(self) -> str:
        rows = [[" ".join(cell.split()) for cell in row] for row in (self.header, *self.rows)]
        forms = []
        for i, column in enumerate(zip(*rows, strict=True)):
            alignment = "<" if i < self.text_columns else ">"
            forms.append(f"{alignment}{max(map(len, column))}")
        return "\n".join("  ".join(map(format, row, forms)) for row in rows)

    def markdown(self) -> str:
        rule = ["---" if i < self.text_columns else "--:" for i in range(len(self.header))]
        return "\n".join(f"| {' | '.join(row)} |" for row in (self.header, rule, *self.rows))


def figure(value: float | None, form: str = "#.3g") -> str:
    """A number for a cell, to three digits by default; nothing for `None`."""
    return "" if value is None else format(value, form).removesuffix(".")
