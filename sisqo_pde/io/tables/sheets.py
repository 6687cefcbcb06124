"""A CSV file as a spreadsheet saves it: its header, its rows and their numbers."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from sisqo_pde.errors import InputError
from sisqo_pde.io.tables.decimals import read_numbers
from sisqo_pde.io.text import decode, read_bytes

_SUMMARY = re.compile(r"#?\s*(totals?|grand[ _-]*total|sum|mean|average)\s*:?\s*([(\[].*)?", re.I)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# How R, MATLAB, NumPy, pandas and Excel write a gap.
_GAPS = frozenset(("", "NA", "NaN", "nan", "NAN", "-nan", "<NA>", "#N/A", "N/A", "n/a", "#NV"))

type Row = tuple[int, list[str]]


def key(header: str) -> str:
    """A header without case, spacing, a comment sign or a unit in brackets."""
    return re.sub(r"[\s_#-]|[(\[].*[)\]]$", "", header.strip()).casefold()


@dataclass
class Sheet:
    """`rows` holds the line number and the cells of each row below the header."""

    path: Path
    line: int
    header: list[str]
    rows: list[Row]
    separator: str
    decimal: str | None

    @cached_property
    def keys(self) -> list[str]:
        return [key(cell) for cell in self.header]

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}"

    def numbers(self, needed: Sequence[int], readings: Sequence[int] = ()) -> np.ndarray:
        """Those columns, row by row. Only `readings` may have gaps, which become NaN."""
        columns = [*needed, *readings]

        def place_of(index: int) -> str:
            row, column = divmod(index, len(columns))
            return f"{self.path}, line {self.rows[row][0]}, column {self.header[columns[column]]!r}"

        cells = [row[k] for _, row in self.rows for k in columns]
        texts = ["" if cell in _GAPS else cell for cell in cells]
        usual = "." if self.separator == "," else None
        table = read_numbers(texts, place_of, self.decimal, usual).reshape(len(self.rows), -1)
        for row, column in np.argwhere(np.isnan(table[:, : len(needed)]))[:1]:
            index = row * len(columns) + column
            raise InputError(
                f"{place_of(index)} is {repr(cells[index]) if cells[index] else 'empty'}: "
                "only a reading can be missing, not a position or a time."
            )
        return table

    def check_rows(self) -> None:
        """Refuse rows that do not fit the header."""
        header, path = self.header, self.path
        named = [k for k, cell in enumerate(header) if cell]
        unnamed = [k for k, cell in enumerate(header) if not cell]
        # pandas and R write row numbers in a first column without a header.
        if not header[0] and any(
            all(row[0] == str(n) for n, (_, row) in enumerate(self.rows, start)) for start in (0, 1)
        ):
            unnamed.remove(0)
        for line, row in self.rows:
            if len(row) > named[0] and _SUMMARY.fullmatch(row[named[0]]):
                raise InputError(
                    f"{path}, line {line}: {row[named[0]]!r} looks like a summary of the rows "
                    "above. Delete that line or, if it is a sensor, rename it."
                )
            if len(row) <= named[-1]:
                raise InputError(
                    f"{path}, line {line} has {len(row)} cells, but the header has "
                    f"{named[-1] + 1}. Is it cut off, or a note? Keep the separators of "
                    "empty cells."
                )
            for k in (*unnamed, *range(len(header), len(row))):
                if k < len(row) and row[k]:
                    raise InputError(
                        f"{path}, line {line}: {row[k]!r} is in column {k + 1}, which has no "
                        "header. Name that column; if a decimal comma split a number, use "
                        "semicolons."
                    )


def read_sheet(
    path: Path, headers: Sequence[str], decimal: str | None, encoding: str | None
) -> Sheet:
    """The table below the first line that has all of `headers`, and two columns or more."""
    content = read_bytes(path)
    if content.startswith(_SPREADSHEETS):
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    text, wanted = decode(content, path, encoding), {key(header) for header in headers}
    lines = io.StringIO(text.replace("\0", "").rstrip("\x1a"), newline=None).readlines()
    for skipped, line in enumerate(lines):
        for separator in ",;\t|":
            cells = [cell.strip(' "\n') for cell in line.split(separator)]
            if sum(map(bool, cells)) > 1 and wanted <= {key(cell) for cell in cells}:
                (number, header), *rows = _rows(lines[skipped:], skipped, separator, path)
                sheet = Sheet(path, number, header, rows, separator, decimal)
                if not wanted <= set(sheet.keys):
                    raise InputError(
                        f"{sheet.place}: {' and '.join(headers)} must be columns of their own, "
                        "outside shared quotes."
                    )
                if not rows:
                    raise InputError(f"{path} has a header but no sensors below it.")
                return sheet
    raise InputError(
        f"{path} has no header line with the column(s) {' and '.join(headers)}, as in "
        f"'name,{','.join(headers)},reading' (commas, semicolons or tabs). "
        f"It begins with {text.strip()[:60]!r}."
    )


def _rows(lines: list[str], skipped: int, separator: str, path: Path) -> list[Row]:
    reader = csv.reader([*lines, "\n", "\0"], delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    line = skipped + 1
    try:
        for raw in reader:
            row = [cell.strip() for cell in raw]
            # A sensor may be called "#1", so a comment is a line with nothing else on it.
            is_comment = bool(row) and row[0].startswith("#") and not any(row[1:])
            if any(row) and not is_comment:
                rows.append((line, row))
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}.") from None
    # An open quote swallows the rest of the file, with the end mark added above.
    line, last = rows.pop()
    if last != ["\0"]:
        raise InputError(f"{path}, line {line}: a quote is opened and never closed.")
    return rows
