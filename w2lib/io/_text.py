"""Decode text, and read the numbers and timestamps in it as people spell them."""

import codecs
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._traces import Floats

_MISSING = {"", "-", "na", "n/a", "#n/a", "null", "none"}
_SPELLING = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "’": " ", "'": " "})
_DAY_MONTH = re.compile(r"^(\d\d?)([./-])(\d\d?)\2(\d{4}),?")
_CLOCK = re.compile(r"\d+:\d\d:\d\d(\.\d+)?")


def decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text with plain line ends, and whether its code page is a guess."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.startswith(codecs.BOM_UTF8):
        encoding = "utf-8"
    elif encoding is None and raw[:4096].count(0) > len(raw[:4096]) / 3:
        encoding = "utf-16-be" if raw[:4096:2].count(0) > raw[1:4096:2].count(0) else "utf-16-le"
    try:
        text, guessed = raw.decode(encoding or "utf-8"), False
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"it is damaged, or encoding= must name another: {error}") from None
        text, guessed = raw.decode("cp1252", errors="replace"), True
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if re.search("[\x00-\x08]", text):
        raise ValueError("it is damaged, truncated or in no format that read_traces knows.")
    return re.sub("\r+\n?", "\n", text), guessed


def decimal_mark(columns: Sequence[Sequence[str]], separator: str) -> str:
    """Work out from the cells whether the decimal mark is a point or a comma."""
    text = "\n".join("\n".join(column) for column in columns).translate(_SPELLING)
    if "," not in text and separator != ";":
        return "."
    grouped = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+$"
    sure = {
        mark: found[0]
        for mark, pattern in ((".", r"\."), (",", ","))
        if mark in text
        and (
            found := re.search(
                rf"(?m)^(?!{grouped % pattern})[-+\d., ]*{pattern}\d+(?:[eE].*)?$", text
            )
        )
    }
    if len(sure) == 2:
        raise ValueError(f"it mixes decimal marks, as in {sure['.']} and {sure[',']}. Use one.")
    if not sure and (found := re.search("(?m)^" + grouped % "[.,]", text)):
        raise ValueError(
            f"the mark in {found[0]} may stand for decimals or for thousands. "
            "Pass decimal=',' or decimal='.'."
        )
    return next(iter(sure), ".")


def numbers(cells: Sequence[str], lines: Sequence[int], decimal: str) -> Floats:
    """Convert cells to floats, with NaN for an empty one."""
    swap = str.maketrans(",.", ".,")
    plain = cells if decimal == "." else [cell.translate(swap) for cell in cells]
    values = np.empty(len(cells))
    for row, cell in enumerate(plain):
        try:
            values[row] = float(cell)
        except ValueError:
            cell = cell.translate(_SPELLING).strip().lower()
            if cell in _MISSING:
                cell = "nan"
            elif re.fullmatch(r"[-+]?[1-9]\d{0,2}([, ]\d{3})+(\.\d*)?", cell):
                cell = re.sub("[, ]", "", cell)
            try:
                values[row] = float(cell.replace("d", "e"))  # Fortran writes 1.0D-3
            except ValueError:
                raise ValueError(f"line {lines[row]} holds {cells[row]!r}, not a number") from None
    return values


def is_timestamp(cell: str) -> bool:
    """Tell whether a cell begins like a date or a time of day."""
    return bool(re.match(r"\d+([-/.])\w+\1\d|\d+:\d\d|\d{8}T\d|\d\d? [A-Za-z]{3,9} \d{4}", cell))


def timestamps(
    cells: Sequence[str], lines: Sequence[int], dayfirst: bool | None
) -> tuple[Floats, int | None]:
    """Return seconds after the first cell, and that cell in nanoseconds since 1970 if dated."""
    text = pd.Series(cells).str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    dated = not _CLOCK.fullmatch(text[0])
    if not dated:
        readings = ["1970-01-01 " + text]
    elif found := _DAY_MONTH.match(text[0]):
        orders = {True: r"\4-\3-\1", False: r"\4-\1-\3"}
        dayfirst = True if dayfirst is None and found[2] == "." else dayfirst
        readings = [
            text.str.replace(_DAY_MONTH, order, regex=True)
            for first, order in orders.items()
            if dayfirst in (None, first)
        ]
    elif re.search(r"\d{4}", text[0].split(":")[0]):
        readings = [text]
    else:
        raise ValueError(f"line {lines[0]}: write the time {cells[0]!r} like 2024-02-01T12:00:00.")
    parsed = sorted((_parse(reading) for reading in readings), key=lambda p: p.isna().sum())
    stamps = parsed[0]
    if stamps.isna().any():
        row = int(stamps.isna().argmax())
        raise ValueError(f"line {lines[row]} holds {cells[row]!r}, not a timestamp.")
    if parsed[-1].notna().all() and not stamps.equals(parsed[-1]):
        raise ValueError(
            f"line {lines[0]}: {cells[0]!r} may put the day or the month first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    ticks = stamps.dt.as_unit("ns").astype("int64").to_numpy()
    if not dated:  # a time of day wraps at midnight
        return np.unwrap(ticks - ticks[0], period=86_400 * 10**9) / 1e9, None
    return (ticks - ticks[0]) / 1e9, int(ticks[0])


def _parse(text: pd.Series) -> pd.Series:
    """Parse timestamps that begin with the year or name the month, with NaT for the others."""
    text = text.str.replace(r" ?(UTC|GMT)$", "Z", regex=True)
    worded = re.search(r"[A-Za-z]{2}", text[0]) and not re.match(r"\d{4}-(1[3-9]|[23]\d)", text[0])
    return pd.to_datetime(text, format="mixed" if worded else "ISO8601", utc=True, errors="coerce")
