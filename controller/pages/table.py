"""A table of text cells, for a terminal or a page."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Row:
    cells: Sequence[str]
    strong: bool = False
    parted: bool = False
    """It begins a new group."""


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Row]
    notes: Sequence[str] = ()
    labels: int = 1
    """So many columns are words, set flush left. The rest are figures."""

    def as_text(self) -> str:
        """A figure is never cut short, so a table of huge ones grows wider."""
        columns = zip(self.headings, *(row.cells for row in self.rows), strict=True)
        widths = [max(map(len, column)) for column in columns]

        def line(cells: Sequence[str]) -> str:
            return "  ".join(
                cell.ljust(width) if column < self.labels else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(cells, widths, strict=True))
            )

        rule = "-" * len(line(self.headings))
        lines = [line(self.headings), rule]
        for row in self.rows:
            lines += ["", line(row.cells)] if row.parted else [line(row.cells)]
        return "\n".join([*lines, rule, *self.notes])

    def as_html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            return "".join(
                f'<{tag} class="{"label" if column < self.labels else "figure"}">{escape(cell)}</{tag}>'
                for column, cell in enumerate(cells)
            )

        rows = "\n".join(
            f'<tr class="{"strong" * row.strong} {"parted" * row.parted}">{line(row.cells, "td")}</tr>'
            for row in self.rows
        )
        notes = "".join(f'<p class="note">{escape(note)}</p>' for note in self.notes)
        head = f"<thead><tr>{line(self.headings, 'th')}</tr></thead>"
        return f'<div class="scrolls"><table>{head}<tbody>{rows}</tbody></table></div>{notes}'
