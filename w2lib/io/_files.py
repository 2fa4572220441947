"""Find files, unpack them within the size limit and tell their format."""

import bz2
import glob
import gzip
import lzma
import os
import re
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ._arrays import read_arrays
from ._seismic import read_seismic
from ._table import read_table
from ._traces import LIMITS, Piece, check_size

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7z": lzma.open,
}


def find_files(pattern: str | os.PathLike[str]) -> list[Path]:
    """Return the file of that name, or else the files that match it in natural order."""
    name = os.path.expanduser(pattern)
    if re.match(r"[A-Za-z][\w+.-]+://", name):
        raise ValueError(f"source must be a local file, not a URL. Download {name} first.")
    if os.path.isdir(name):
        raise ValueError(f"source {name!r} is a folder. Use a pattern such as '{name}/*.sac'.")
    matches = [name] if os.path.exists(name) else glob.glob(name, recursive=True)
    matches.sort(key=lambda match: (re.sub(r"\d+", lambda n: n[0].zfill(20), match), match))
    if not (paths := [Path(match) for match in matches if os.path.isfile(match)]):
        raise FileNotFoundError(f"No file matches source {name!r}.")
    return paths


def read_file(
    path: Path, wanted: Callable[[str], bool], rate: float | None, **dialect: Any
) -> list[Piece]:
    """Return the wanted pieces of one file. `dialect` holds the options for tables."""
    raw, packed = _contents(path)
    name = Path(re.sub(r"(?i)(?<=.)\.(gz|bz2|xz)$", "", path.name))
    suffix = name.suffix.lower()
    if raw.startswith((b"\x93NUMPY", b"PK\x03\x04")) or suffix in (".npy", ".npz"):
        return read_arrays(raw, name.stem, wanted, rate)
    if suffix not in (".csv", ".tsv"):
        try:
            if packed:
                with tempfile.TemporaryDirectory() as folder:
                    (copy := Path(folder, name)).write_bytes(raw)
                    pieces = read_seismic(copy, raw, name.stem, wanted)
            else:
                pieces = read_seismic(path, raw, name.stem, wanted)
        except ImportError:
            if suffix not in (".txt", ".dat", ".tab") or raw.startswith(b"TIMESERIES"):
                raise
            pieces = None
        if pieces is not None:
            return pieces
    return read_table(raw, wanted, rate, **dialect)


def _contents(path: Path) -> tuple[bytes, bool]:
    """Return the bytes of a file, and whether they were compressed."""
    check_size(path.stat().st_size, "bytes", "it")
    with path.open("rb") as file:
        opener = _OPENERS.get(file.read(3))
    if opener is None:
        raw = path.read_bytes()
    else:
        try:
            with opener(path) as file:  # measure first, so that a refusal takes no memory
                size = file.seek(LIMITS["bytes"] + 1)
                check_size(size, "bytes", "unpacked, it")
                file.seek(0)
                raw = file.read()
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"it is truncated or damaged: {error}") from None
    if not raw:
        raise ValueError("it is empty.")
    return raw, opener is not None
