"""Read NumPy's .npy and .npz files, without ever unpickling."""

import io
import math
import zipfile
import zlib
from collections.abc import Callable
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ._clock import simplest_interval, timed_pieces
from ._traces import Piece, check_real, check_size


def read_arrays(
    raw: bytes, stem: str, wanted: Callable[[str], bool], rate: float | None
) -> list[Piece]:
    """Return a piece for each wanted row of the arrays in a file."""
    arrays = _unzip(raw) if raw.startswith(b"PK") else {"data": _load(io.BytesIO(raw), len(raw))}
    clock = next((key for key in ("times", "time", "t") if key in arrays), None)
    times = arrays.pop(clock) if clock else None
    labels = arrays.pop("names", None)
    for key in ("dt", "delta", "sampling_rate", "fs"):
        if (value := arrays.pop(key, None)) is not None:
            if value.size != 1 or value.dtype.kind not in "iuf" or not 0 < value.item() < np.inf:
                raise ValueError(f"its {key!r} must be one positive number.")
            dt = value.item() if key in ("dt", "delta") else 1 / value.item()
            rate = 1 / (simplest_interval(dt, dt * 1e-7) if value.dtype.itemsize < 8 else dt)

    rows: list[tuple[str, np.ndarray]] = []
    if "data" in arrays:
        arrays = {stem: arrays["data"]}
    for key, array in arrays.items():
        if array.ndim > 2:
            raise ValueError(f"{key!r} has shape {array.shape}. Save it as (traces, samples).")
        if array.ndim == 2:
            check_size(len(rows) + len(array), "traces", f"{key!r}, as (traces, samples),")
            if array.shape[1] < min(16, len(array) / 10):
                raise ValueError(
                    f"{key!r} has shape {array.shape}, which looks like (samples, traces). "
                    "Save its transpose."
                )
            rows += [(f"{key}:{i}", row) for i, row in enumerate(array)]
        elif array.ndim == 1:
            rows.append((key, array))
    if labels is not None:
        if labels.shape != (len(rows),):
            raise ValueError(f"its 'names' has shape {labels.shape} for {len(rows)} traces.")
        rows = [(str(name), row) for name, (_, row) in zip(labels.astype(str), rows, strict=True)]
    columns = {i: row for i, row in enumerate(rows) if wanted(row[0])}
    for name, row in columns.values():
        check_real(row.dtype, name)
        if times is not None and row.shape != times.shape:
            raise ValueError(
                f"{name!r} has {len(row)} samples but {clock!r} has shape {times.shape}. "
                "Save the data as (traces, samples), with one time per sample."
            )
    if not columns:
        return []
    if times is None:
        if rate is None:
            raise ValueError("it does not say how it was sampled. Pass sampling_rate= in Hz.")
        return [Piece(name, row, 1 / rate, key=i) for i, (name, row) in columns.items()]
    origin = None
    if times.dtype.kind == "M" and len(times):
        origin, times = int(times[0].astype("M8[ns]").astype(np.int64)), times - times[0]
    if times.dtype.kind == "m":
        times = times / np.timedelta64(1, "s")
    if times.dtype.kind not in "iuf":
        raise ValueError(f"its {clock!r} must hold seconds or datetime64, not {times.dtype}.")
    return timed_pieces(times.astype(float), columns, rate, lambda i: f"{clock}[{i}]", origin)


def _unzip(raw: bytes) -> dict[str, np.ndarray]:
    """Return the arrays of an .npz file."""
    arrays, total = {}, 0
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = archive.infolist()
            check_size(len(members), "traces", "the archive")
            check_size(sum(member.file_size for member in members), "bytes", "unpacked, it")
            for member in members:
                if not member.filename.endswith(".npy"):
                    raise ValueError("it is an archive or a workbook. Unpack it or save it as CSV.")
                with archive.open(member) as file:
                    arrays[member.filename[:-4]] = array = _load(file, member.file_size, total)
                total += array.size
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise ValueError(f"it is truncated or damaged: {error}") from None
    return arrays


def _load(file: IO[bytes], size: int, loaded: int = 0) -> np.ndarray:
    """Load one array of `size` bytes, once its header has proved plausible."""
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    except (ValueError, SyntaxError, TokenError) as error:
        raise ValueError(f"it is truncated or damaged: {error}") from None
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded. Save plain arrays.")
    check_size(loaded + math.prod(shape), "samples", f"an array of shape {shape}")
    if size - file.tell() != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"it is truncated or damaged: its length does not fit the shape {shape}.")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
