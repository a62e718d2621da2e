"""Tables as text: for a terminal, and for a CSV file."""

import csv
from collections.abc import Iterable
from pathlib import Path

from ensemble.arrays import Raw
from ensemble.report.result import Table, strict

MOST_ROWS_SHOWN = 60


def readable(value: Raw, digits: int = 4) -> str:
    """A value for the eye: four digits, or more where it takes them to avoid an exponent."""
    value = strict(value)
    if value is None:
        return "–"
    if isinstance(value, bool | str) or not isinstance(value, int | float):
        return str(value)
    if isinstance(value, int) or 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def is_numeric(table: Table, column: int) -> bool:
    return not any(isinstance(row[column], str | bool) for row in table.rows)


def column_text(table: Table, column: int) -> list[str]:
    """The cells shown of one column. Shares and indices get the same decimals, so that they line up."""
    values = [strict(row[column]) for row in table.rows[:MOST_ROWS_SHOWN]]
    sizes = [abs(value) for value in values if isinstance(value, float)]
    if column and table.decimals is not None and sizes and max(sizes) < 1e3:
        return [
            f"{round(v, table.decimals) + 0.0:.{table.decimals}f}" if isinstance(v, float) else readable(v)
            for v in values
        ]
    return [readable(value) for value in values]


def shown_rows(table: Table) -> list[tuple[str, ...]]:
    return list(zip(*(column_text(table, column) for column in range(len(table.columns))), strict=True))


def print_tables(tables: Iterable[Table]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table as Grid

    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200  # a log has no edge to fold numbers at
    for table in tables:
        hidden = len(table.rows) - MOST_ROWS_SHOWN
        grid = Grid(
            box=box.SIMPLE_HEAD,
            show_edge=False,
            caption=f"{hidden:,} more rows in the CSV file" if hidden > 0 else None,
        )
        for index, column in enumerate(table.columns):
            grid.add_column(column, justify="right" if is_numeric(table, index) else "left", overflow="fold")
        for row in shown_rows(table):
            grid.add_row(*row)
        console.print(f"\n{table.title}", style="bold")
        console.print(grid)


def write_csv(table: Table, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([_cell(value) for value in row] for row in (table.columns, *table.rows))


def _cell(value: object) -> object:
    if isinstance(value, str):  # a spreadsheet would run text that starts like a formula
        return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    return strict(value)
