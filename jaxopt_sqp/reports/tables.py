"""Show a report as text that fits a terminal, or as HTML in a notebook.

A *report* is a list of paragraphs and tables, and the first paragraph is its title. The names in it
come from users, so they are always shown as text and never read as markup.
"""

import html
import shutil
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

# Text is as wide as the terminal, but at least this many characters,
MIN_WIDTH = 60
# and at most this many.
MAX_WIDTH = 100
# A column of names is not shortened to fewer characters than this.
MIN_NAME_WIDTH = 16
INDENT = "  "
# The style of a cell in HTML, by its alignment.
CELL_STYLES = {
    "<": "padding: 0.15em 0.7em; text-align: left",
    ">": "padding: 0.15em 0.7em; text-align: right",
}


class Table(NamedTuple):
    """Rows of text under a header. The first column holds names."""

    header: Sequence[str]  # empty for a plain list of labels and their texts
    rows: Sequence[Sequence[str]]
    align: str  # "<" or ">" for each column, to align it left or right
    omitted: int = 0  # how many more rows there would be

    @property
    def footer(self) -> str:
        return f"and {self.omitted} more" if self.omitted else ""


Report = list[str | Table]


class Reported:
    """The base of results that print as a report."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        """Return the report as HTML. Jupyter and other notebooks look for this method."""
        return as_html(self._report())


def _printable(text: str) -> str:
    """Return the text with each line break or other control character written as an escape."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _wrapped(text: str, width: int, first: str, later: str) -> list[str]:
    return textwrap.TextWrapper(width, first, later, break_on_hyphens=False).wrap(_printable(text))


def as_text(report: Report) -> str:
    width = min(max(shutil.get_terminal_size((MAX_WIDTH, 0)).columns, MIN_WIDTH), MAX_WIDTH)
    lines, after_table = list[str](), False
    for part in report:
        if isinstance(part, str):
            lines += [""] * after_table + _wrapped(part, width, INDENT if lines else "", INDENT)
            after_table = False
        elif part.rows:
            lines += [""] * bool(part.header and len(lines) > 1) + _lines(part, width)
            after_table = True
    return "\n".join(lines)


def _lines(table: Table, width: int) -> list[str]:
    """Return the lines of a table. Long names are shortened, and a last column of text wraps."""
    rows = [list(map(_printable, row)) for row in (table.header, *table.rows) if row]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    wraps = table.align[-1] == "<"
    others = sum(widths[1:]) - wraps * max(widths[-1] - width // 3, 0)
    widths[0] = min(widths[0], max(width - others - 2 * len(widths), MIN_NAME_WIDTH))
    lines = []
    for name, *cells in rows:
        cells = [_shortened(name, widths[0]), *cells]
        padded = [
            f"{a:{side}{size}}" for a, side, size in zip(cells, table.align, widths, strict=True)
        ]
        start = INDENT + "  ".join(padded[:-1]) + "  "
        if wraps and len(start + cells[-1]) > width > len(start) + MIN_NAME_WIDTH:
            lines += _wrapped(cells[-1], width, start, " " * len(start))
        else:
            lines.append((start + padded[-1]).rstrip())
    return lines + [INDENT + table.footer] * bool(table.omitted)


def _shortened(name: str, width: int) -> str:
    """Cut the middle out of a long name, since its end often holds an index."""
    if len(name) <= width:
        return name
    head = (width - 3) // 2
    return f"{name[:head]}...{name[head + 3 - width :]}"


def as_html(report: Report) -> str:
    def escaped(text: str) -> str:
        return html.escape(_printable(text))

    def row(tag: str, cells: Sequence[str], align: str) -> str:
        each = (
            f'<{tag} style="{CELL_STYLES[side]}">{escaped(cell)}</{tag}>'
            for cell, side in zip(cells, align, strict=True)
        )
        return f"<tr>{''.join(each)}</tr>"

    parts: list[str] = []
    for part in report:
        if isinstance(part, str):
            parts.append(f"<p>{escaped(part)}</p>" if parts else f"<p><b>{escaped(part)}</b></p>")
        elif part.rows:
            head = f"<thead>{row('th', part.header, part.align)}</thead>" if part.header else ""
            body = "".join(row("td", cells, part.align) for cells in part.rows)
            parts.append(f'<table style="margin: 0.6em 0">{head}<tbody>{body}</tbody></table>')
            parts += [f"<p>{part.footer}</p>"] * bool(part.omitted)
    # These classes keep a notebook's MathJax from reading a `$` in a name as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
