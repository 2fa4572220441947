"""Read a delimited table with a time column and a column per trace."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np

from ._clock import timed_pieces
from ._text import decimal_mark, decode, is_timestamp, numbers, timestamps
from ._traces import Floats, Piece, check_size

_UNITS = {
    "ms|msecs?|millis(econds?)?": 1e-3,
    "[uµμ]s|[uµμ]secs?|micros(econds?)?": 1e-6,
    "ns|nanoseconds?": 1e-9,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "days?": 86400.0,
    "s|secs?|seconds?": 1.0,
}
_UNIT = "|".join([*_UNITS, "utc"])
_TIME = re.compile(
    rf"(t|times?|time.?stamp|date.?time|utc|seconds|zeit|temps|tiempo|tempo)"
    rf"([\W_]*({_UNIT})\W*|\s*[(\[].*)?",
    re.IGNORECASE,
)
_COUNTER = re.compile(r"|i|n|no\.?|idx|index|row|samples?|unnamed: 0", re.IGNORECASE)
_COMMENT = re.compile(r"#(?![A-Z/0#]+[!?]?$)")  # but not a spreadsheet's #N/A or #DIV/0!
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eEdD][-+]?\d+)?")


def read_table(
    raw: bytes,
    wanted: Callable[[str], bool],
    rate: float | None,
    encoding: str | None,
    decimal: str | None,
    dayfirst: bool | None,
) -> list[Piece]:
    """Return the pieces of the wanted columns."""
    text, guessed = decode(raw, encoding)
    rows, lines, separator = _split(text)
    header, units, first, clock = _layout(rows)
    body = [i for i in range(first, len(rows)) if not _COMMENT.match(rows[i][0])]
    rows, lines = [rows[i] for i in body], [lines[i] for i in body]
    header, columns = _columns(header, rows, lines)
    if guessed and not "".join(header).isascii():
        warnings.warn(
            f"The column names {header} are not UTF-8 and were read as Windows-1252. "
            "Pass encoding= to confirm or change that.",
            stacklevel=4,
        )

    def counts_rows(column: int) -> bool:
        start = int(columns[column][0] == "1")
        return bool(_COUNTER.fullmatch(header[column])) and all(
            cell == str(row) for row, cell in enumerate(columns[column], start)
        )

    stamps, skipped = columns[clock], {clock}
    if clock and header[clock - 1].lower() in ("date", "datum", "fecha"):
        stamps = tuple(map(" ".join, zip(columns[clock - 1], stamps, strict=True)))
        skipped.add(clock - 1)
    if counts_rows(0):
        skipped.add(0)
    names = {
        i: name or f"column {i + 1}"
        for i, name in enumerate(header)
        if i not in skipped and (name or any(columns[i]))
    }
    if not names:
        raise ValueError("it needs a time column and at least one column of samples.")
    names = {i: name for i, name in names.items() if wanted(name)}
    decimal = decimal or decimal_mark([columns[i] for i in (clock, *names)], separator)

    origin = None
    if clock == 0 and header[0] and counts_rows(0):
        if rate is None:
            raise ValueError(f"{header[0]!r} counts samples, not seconds. Pass sampling_rate=.")
        times = np.arange(len(rows)) / rate
    elif is_timestamp(stamps[0]):
        times, origin = timestamps(stamps, lines, dayfirst)
    else:
        label = " ".join([header[clock], *units[clock : clock + 1]])
        times = _seconds(numbers(stamps, lines, decimal), label)
    traces = {}
    for i, name in names.items():
        try:
            traces[i] = name, numbers(columns[i], lines, decimal)
        except ValueError as error:
            raise ValueError(
                f"column {name!r} has text: {error}. Correct the cell, or leave the column out "
                "with select=."
            ) from None
    return timed_pieces(times, traces, rate, lambda row: f"line {lines[row]}", origin)


def _seconds(times: Floats, label: str) -> Floats:
    """Convert times from the unit in their column's label, which is seconds if it names none."""
    for unit, scale in _UNITS.items():
        if re.search(rf"(?i)(\b|_)({unit})\b", label):
            return times * scale
    if len(times) > 1 and 20_000 < times[0] < 80_000 and 0 < times[1] - times[0] < 7e-4:
        raise ValueError(
            f"the time {times[0]} may be a spreadsheet's date, counted in days. Save the times "
            "as timestamps, or name the column 'time (days)' or 'time (s)'."
        )
    return times


def _split(text: str) -> tuple[list[list[str]], list[int], str]:
    """Return the rows that are not blank, their line numbers and the separator."""
    tail = re.sub(r'"[^"\n]*"', "0", text[-(2**20) :].rstrip("\n\t ,;")).split("\n")
    tail = [row.strip() for row in tail if re.search(r"\d", row) and row[0] != "#"][-50:]
    separator = next((s for s in "\t;|," if 2 * sum(s in row for row in tail) > len(tail)), " ")
    check_size(text.count(separator) + text.count("\n"), "table cells", "the table")
    source = text.split("\n")
    if separator == " ":
        source = [
            line.replace("\t", " ").lstrip("# " if line[:1] == "#" else " ") for line in source
        ]
    rows, lines = [], []
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if any(row := [cell.strip() for cell in cells]):
                rows.append(row)
                lines.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(
            f"line {reader.line_num} is damaged, or a quote is open: {error}"
        ) from None
    return rows, lines, separator


def _layout(rows: list[list[str]]) -> tuple[list[str], list[str], int, int]:
    """Return the header, the row of units, the first data row and the time column."""

    def is_time(row: list[str], column: int) -> bool:
        cell = row[column] if column < len(row) else ""
        return bool(_NUMBER.fullmatch(cell)) or is_timestamp(cell)

    def labels(row: list[str]) -> list[str]:
        return [row[0].lstrip("#% "), *row[1:]]

    for i, row in enumerate(rows[:1000]):
        for above in range(max(i - 2, 0), i)[::-1]:
            header = labels(rows[above])
            for column, name in enumerate(header):
                if sum(map(bool, header)) > 1 and _TIME.fullmatch(name) and is_time(row, column):
                    if above == i - 2 and not any(map(_NUMBER.fullmatch, rows[i - 1])):
                        return header, rows[i - 1], i, column
                    return header, [], above + 1, column
        if len(row) > 1 and all(is_time(below, 0) for below in rows[i : i + 2]):
            first = i  # rows of numbers just above, under a full header, have lost their time
            while first > 1 and len(rows[first - 2]) == len(row) and is_time(rows[first - 1], 1):
                first -= 1
            if first == 0 or not all(rows[first - 1][1:2]):
                first = i
            titled = first > 0 and any(rows[first - 1][1:])
            return labels(rows[first - 1]) if titled else [], [], first, 0
    raise ValueError(
        "it is in no format that read_traces knows, or is a table without data. A table needs a "
        "time column (the first, or one named 'time') and a column per trace."
    )


def _columns(
    header: list[str], rows: list[list[str]], lines: list[int]
) -> tuple[list[str], list[tuple[str, ...]]]:
    """Return the header and the columns at one width, refusing rows of another."""
    named = max((i + 1 for i, name in enumerate(header) if name), default=0)
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    width = max(named, min(usual, len(header) or usual))
    check_size(width, "traces", "the table")
    for row, line in zip(rows, lines, strict=True):
        if len(row) < width or any(row[width:]):
            cause = "is cut short" if len(row) < width else "has a stray separator or decimal comma"
            raise ValueError(f"line {line} {cause}: it has {len(row)} cells, not {width}.")
    return (header + [""] * width)[:width], list(zip(*rows, strict=False))[:width]
