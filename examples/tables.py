"""Reads a table as people save it, or says what is wrong with it."""

import csv
import io
import pathlib
import re

import charset_normalizer
import pandas as pd

MISSING = {"", "na", "n/a", "nan", "null", "none", "-", "--", "?"}
MISSING |= {"#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}  # A spreadsheet's errors.
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '’\u00a0\u202f]\d{3})+([.,]\d+)?")
WITH_UNIT = re.compile(r"[$€£]? ?[-+\d.,]+ ?(%|[$€£]|°?[A-Za-z]{1,3})|[$€£] ?[-+\d.,]+")
TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|somme|gesamt|mean|average|avg|min|max|count)\W*", re.IGNORECASE
)
DATE = re.compile(r"date|datum|dte|time", re.IGNORECASE)


class TableError(SystemExit):
    """Ends the program with the message alone, since the fault is in the file and not in the code."""


def read_table(path, needs=None, drop=(), missing=()):
    """The numeric columns of a delimited text file, with NaN for gaps. Text and dates are left out, with a note.

    The header is the first row that names the column `needs` or, without one, the first as wide as the data. The
    columns in `drop` are not read, and the numbers in `missing` mark gaps.
    """
    header, rows = _split(_decode(pathlib.Path(path)), needs, path)
    rows, names = _without_units_and_totals(rows), [name for name in header if name]
    if not rows:
        raise TableError(f"{path} has a header but no rows.")
    if len(set(names)) < len(names):
        raise TableError(f"{path} has two columns named {max(names, key=names.count)!r}. Rename one.")
    if unknown := [name for name in drop if name not in names or name == needs]:
        raise TableError(f"Cannot drop {unknown}. Choose from {[name for name in names if name != needs]}.")
    columns, text = {}, []
    for i, name in enumerate(header):
        cells = {line: row[i] for line, row in rows.items()}
        given = [cell for cell in cells.values() if cell.lower() not in MISSING]
        if not name or name in drop:
            continue
        if 2 * sum(map(_is_number, given)) > len(given) or name == needs:
            columns[name] = cells
        elif 2 * sum(bool(WITH_UNIT.fullmatch(cell)) for cell in given) > len(given):
            raise TableError(
                f"{path}: column {name!r} holds numbers with a unit, such as {given[0]!r}. Remove the unit."
            )
        else:
            text.append(name)
    if not columns:
        raise TableError(f"{path} has no column of numbers.")
    if text:
        print(f"Leaving out columns that are not numbers: {', '.join(text)}")
    frame = _convert(columns, path)
    # A spreadsheet may have saved dates as day numbers.
    frame = frame.drop(
        columns=[n for n in frame if n != needs and DATE.search(n) and frame[n].dropna().is_monotonic_increasing]
    )
    return _with_gaps(frame, missing)


def _is_number(cell):
    return bool(NUMBER.fullmatch(cell) or GROUPED.fullmatch(cell))


def _without_units_and_totals(rows):
    """The rows less one of units under the header, and any sums or means at the foot."""
    rows, lines = dict(rows), list(rows)
    if len(lines) > 1 and not any(map(_is_number, first := rows[lines[0]])):
        numeric = {i for line in lines[1:20] for i, cell in enumerate(rows[line]) if _is_number(cell)}
        if any(first[i].lower() not in MISSING for i in numeric):
            print(f"Leaving out line {lines[0]}, which holds units and no numbers.")
            del rows[lines[0]]
    while len(rows) > 1 and TOTAL.fullmatch(label := next(filter(None, rows[lines[-1]]))):
        print(f"Leaving out line {lines[-1]}, which is labelled {label!r}.")
        del rows[lines.pop()]
    return rows


def _with_gaps(frame, missing):
    """Turn the codes in `missing` into NaN, count the gaps, and point out any other number that looks like a code."""
    frame = frame.mask(frame.isin(missing))
    for name, column in frame.items():
        for code in {column.min(), column.max()} - {0}:
            rest, count = column[column != code].dropna(), (column == code).sum()
            apart = rest.nunique() > 4 and (rest - code).abs().min() > 2 * (rest.max() - rest.min())
            if apart and (count > 1 or re.fullmatch(r"-?9{3,}(\.9*)?", f"{code:g}")):
                print(
                    f"Warning: {name!r} is {code:g} in {count} rows, and otherwise lies in {rest.min():g} to "
                    f'{rest.max():g}. If that marks a missing value, pass --missing "[{code:g}]".'
                )
    if gaps := {name: int(count) for name, count in frame.isna().sum().items() if count}:
        print(f"Gaps, which are neither learned from nor scored: {gaps}")
    return frame


def _decode(path):
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise TableError(f"Cannot read {path}: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise TableError(f"{path} is a spreadsheet, an archive or Parquet. Save it as CSV.")
    if b"\0" not in raw:
        for encoding in ("utf-8-sig", "cp1252"):
            try:
                return raw.decode(encoding)
            except UnicodeDecodeError:
                continue
    guess = charset_normalizer.from_bytes(raw).best()
    if guess is None:
        raise TableError(f"{path} is not text in any encoding that can be recognised. Save it as UTF-8 CSV.")
    return str(guess).lstrip("\ufeff")


def _rows(text, delimiter, needs):
    def spelled(cell):
        return needs if needs is not None and cell.casefold() == needs.casefold() else cell

    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows = [(reader.line_num, [spelled(cell.strip()) for cell in row]) for row in reader]
    return {line: row for line, row in rows if any(row) and (row[0][:1] != "#" or row[0].lower() in MISSING)}


def _split(text, needs, path):
    """The header, and the rows under it by line number."""
    try:
        parses = [_rows(text.rstrip("\x1a"), delimiter, needs) for delimiter in ";\t|, "]
    except csv.Error as error:
        raise TableError(f"{path} is not a readable table ({error}). Look for a quote that is never closed.") from None
    if not parses[0]:
        raise TableError(f"{path} is empty.")
    # Commas and spaces can stand inside a cell, so the other delimiters have the first claim.
    widths = [pd.Series(map(len, rows.values()), dtype=int).median() for rows in parses]
    rows, width = next(((rows, width) for rows, width in zip(parses, widths) if width > 1), (parses[0], 1))
    if (
        needs is not None
        and any(row == [needs] for row in list(parses[0].values())[:5])
        and widths[0] == 1
        and not any(needs in row and len(row) > 1 for row in rows.values())
    ):
        rows, width = parses[0], 1
    full = [line for line, row in rows.items() if sum(map(bool, row)) > width / 2]
    if full and _is_data(rows[full[0]]):
        print(f"{path} has no header, so its columns are numbered from 1.")
        rows = {0: [str(i + 1) for i in range(len(rows[full[0]]))]} | {
            line: rows[line] for line in rows if line >= full[0]
        }
        full = [0]
    start = next((line for line in full if needs is None or needs in rows[line]), None)
    if start is None:
        found = rows[full[0]] if full else next(iter(rows.values()))
        raise TableError(f"{path} has no column named {needs!r}. Its header seems to be {found[:20]}.")
    header = rows[start]
    rows = {line: row for line, row in rows.items() if line > start and (row != header or start == 0)}
    for line, row in rows.items():
        if any(row[len(header) :]) or any(header[len(row) :]):
            raise TableError(
                f"{path}, line {line}: {len(row)} cells under a header of {len(header)}. Mend or remove the line."
            )
    return header, {line: row + [""] * (len(header) - len(row)) for line, row in rows.items()}


def _is_data(row):
    """Whether a first row holds values. Only its first cell may be a date, and a count from 0 or 1 is a header."""
    cells = [cell for cell in row[len(row) > 1 :] if cell.lower() not in MISSING]
    counts = len(cells) > 1 and cells in ([str(i + first) for i in range(len(cells))] for first in (0, 1, 2))
    return (
        bool(cells)
        and not counts
        and all(_is_number(cell) or re.match(r"\d+[-/:.]\d+[-/:.]?\d*", cell) for cell in cells)
    )


def _convert(columns, path):
    cells = [cell for column in columns.values() for cell in column.values()]
    # "1,234" and "1.234" could be either kind of mark, so the other cells decide.
    marks = {
        mark
        for cell in cells
        if not GROUPED.fullmatch(cell)
        for mark in ".,"
        if mark in cell and NUMBER.fullmatch(cell)
    }
    if not marks and any("," in cell for cell in cells):
        raise TableError(
            f"{path}: commas in its numbers could mark decimals or thousands. Save it with decimal points."
        )
    decimal, found = "," if marks == {","} else ".", {}
    for name, column in columns.items():
        for line, cell in column.items():
            if cell.lower() in MISSING:
                column[line] = "nan"
                continue
            if not NUMBER.fullmatch(cell) or (set(cell) & {".", ","}) - {decimal}:
                hint = (
                    "Remove thousands separators, and use one decimal mark."
                    if NUMBER.fullmatch(cell) or GROUPED.fullmatch(cell)
                    else "Mend or remove it."
                )
                raise TableError(f"{path}, line {line}: {cell!r} in column {name!r} is not a plain number. {hint}")
        found[name] = [float(cell.replace(",", ".")) for cell in column.values()]
    return pd.DataFrame(found)
