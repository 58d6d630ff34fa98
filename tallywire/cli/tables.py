"""Tables as plain text, the same in a terminal and in a pipe."""

import io
from collections.abc import Container, Sequence

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

# Wider than any table, as rich would shorten a number to make it fit.
_WIDTH = 100_000


def table_lines(rows: Sequence[Sequence[str]], left: Container[int] = (0,)) -> list[str]:
    """A line for each row. The columns in `left` are aligned left, and the others right."""
    columns = [Column(justify="left" if n in left else "right") for n in range(len(rows[0]))]
    table = Table(*columns, box=None, show_header=False, pad_edge=False)
    for row in rows:
        table.add_row(*map(Text, row))
    output = io.StringIO()
    Console(file=output, width=_WIDTH, force_terminal=False).print(table)
    return [line.rstrip() for line in output.getvalue().splitlines()]
