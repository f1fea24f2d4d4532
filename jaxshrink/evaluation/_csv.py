"""Tables for spreadsheets."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any


def as_csv(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    table = io.StringIO()
    csv.writer(table).writerow(map(_as_text, columns))
    csv.writer(table).writerows(map(_as_text, row) for row in rows)
    return table.getvalue()


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + cell if isinstance(cell, str) and re.match(r"\s*[-=+@']|[\t\r\n]", cell) else cell
