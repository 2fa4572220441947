"""Read seismic formats and in-memory streams through ObsPy, which is imported on first use."""

import io
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ._clock import simplest_interval
from ._traces import Piece, check_real, check_size

# ObsPy reports lost records and failed checksums with these warnings, and returns the rest.
_DAMAGE = re.compile(
    r"skip|end of file|not be read|not enough|integrity|checksum|truncat|corrupt", re.IGNORECASE
)
_RECORD = re.compile(rb"[\d \0]{6}[DRQM][ \0][ -~]{12}")  # number, quality, codes
_DAY = 86_400 * 10**9


def read_seismic(
    path: Path, raw: bytes, stem: str, wanted: Callable[[str], bool]
) -> list[Piece] | None:
    """Return the pieces in the file that holds `raw`, or None if ObsPy does not know it."""
    try:
        from obspy.core.util.base import ENTRY_POINTS
        from obspy.core.util.misc import buffered_load_entry_point
    except ImportError as error:
        raise ImportError(
            f"Reading {stem!r} needs ObsPy, from the extra 'seismic': run "
            'pip install ".[seismic]" in the w2lib checkout.'
        ) from error

    # Calling the plug-ins directly bypasses obspy.read's downloads, globbing and unpacking.
    def call(kind: str, function: str, **options: bool) -> Any:
        package = ENTRY_POINTS["waveform"][kind].dist.name
        plugin = buffered_load_entry_point(package, f"obspy.plugin.waveform.{kind}", function)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = plugin(str(path), **options)
            except Exception as error:  # the plug-ins raise anything, bare Exception included
                if function == "isFormat":
                    return False
                raise ValueError(f"this {kind} file is truncated or damaged: {error}") from error
        for warning in caught if function == "readFormat" else ():
            if _DAMAGE.search(message := str(warning.message)):
                raise ValueError(f"this {kind} file is truncated or damaged: {message}")
            if not options and "Sample spacing" not in message:  # that rounding is undone below
                warnings.warn(warning.message, stacklevel=5)
        return result

    kinds = (kind for kind in ENTRY_POINTS["waveform"] if kind != "PICKLE")
    if (kind := next((kind for kind in kinds if call(kind, "isFormat")), None)) is None:
        return None
    if kind in ("SEGY", "SU"):
        _check_gather(raw, kind)
    else:
        claimed = sum(trace.stats.npts for trace in call(kind, "readFormat", headonly=True))
        check_size(claimed, "samples", "what its headers announce")
    stream = call(kind, "readFormat")
    if kind == "MSEED" and not _ends_with_whole_record(raw):
        raise ValueError("this MSEED file is truncated or damaged: it ends inside a record.")
    pieces = []
    for i, trace in enumerate(stream):
        if (piece := _piece(trace, i, stem, len(stream), wanted)) is None:
            continue
        if kind in ("SAC", "SACXY"):  # ObsPy rounds the interval to microseconds, which drifts
            header = trace.stats.sac
            if header.get("leven", 1) == 0 or header.get("iftype", 1) not in (1, 5):
                raise ValueError("this SAC file is not an evenly sampled time series.")
            dt = float(header.delta)
            piece = replace(piece, dt=simplest_interval(dt, dt * (2e-7 if kind == "SAC" else 1e-6)))
        elif (
            kind == "SEGY"
            and not trace.stats.segy.trace_header.sample_interval_in_ms_for_this_trace
        ):
            piece = replace(
                piece, dt=stream.stats.binary_file_header.sample_interval_in_microseconds / 1e6
            )
        pieces.append(piece)
    return pieces


def stream_pieces(traces: Iterable[Any], wanted: Callable[[str], bool]) -> list[Piece]:
    """Return the pieces of ObsPy traces. They share the samples, which are never written to."""
    traces = list(traces)
    pieces = (_piece(trace, i, "trace", len(traces), wanted) for i, trace in enumerate(traces))
    return [piece for piece in pieces if piece]


def _piece(
    trace: Any, index: int, stem: str, count: int, wanted: Callable[[str], bool]
) -> Piece | None:
    """Convert one ObsPy trace, or return None if it is not wanted."""
    stats, has_id = trace.stats, bool(trace.id.strip("."))
    name = trace.id if has_id else f"{stem}:{index}" if count > 1 else stem
    if not wanted(name):
        return None
    check_real(trace.data.dtype, name)
    if len(trace.data) != stats.npts:
        raise ValueError(
            f"{name!r} is truncated or damaged: it has {len(trace.data)} samples, and its header "
            f"announces {stats.npts}."
        )
    if not stats.sampling_rate > 0 and "sac" not in stats:
        raise ValueError(f"{name!r} has no sampling rate. Leave it out with select=.")
    start, origin = 0.0, stats.starttime.ns
    if header := stats.get("segy", stats.get("su", {})).get("trace_header"):
        scale = getattr(header, "scalar_to_be_applied_to_times", 0) if "segy" in stats else 0
        start = getattr(header, "delay_recording_time", 0) / 1e3
        start *= scale if scale > 0 else -1 / scale if scale else 1
    if abs(origin) < _DAY:  # ObsPy counts from 1970 when it knows no date
        start, origin = start + origin / 1e9, None
    return Piece(name, trace.data, stats.delta, start, origin, None if has_id else index)


def _ends_with_whole_record(raw: bytes) -> bool:
    """Check the last miniSEED record, which ObsPy can drop without a word if it is cut off."""
    from obspy.io.mseed.util import get_record_information

    if len(raw) % 128:  # records are 128 bytes times a power of two
        return False
    for position in range(len(raw) - 128, -1, -128):
        if _RECORD.match(raw, position):
            try:
                length = get_record_information(io.BytesIO(raw[position:]))["record_length"]
            except Exception:
                return False
            return position + length <= len(raw)
    return True


def _check_gather(raw: bytes, kind: str) -> None:
    """Walk the trace headers of SEG-Y or SU: ObsPy reads all and ignores a cut-off header."""
    from obspy.io.segy.header import DATA_SAMPLE_FORMAT_SAMPLE_SIZE
    from obspy.io.segy.segy import autodetect_endian_and_sanity_check_su

    def field(at: int) -> int:
        return int.from_bytes(raw[at : at + 2], "big" if big else "little")

    if kind == "SU":
        big = autodetect_endian_and_sanity_check_su(io.BytesIO(raw)) == ">"
        position, width, announced = 0, 4, 0
    else:
        big = raw[3224] == 0
        position, announced = 3600, field(3212)
        width = DATA_SAMPLE_FORMAT_SAMPLE_SIZE.get(field(3224), 4)
    traces = samples = 0
    while position < len(raw):
        length = field(position + 114)
        position, traces, samples = position + 240 + length * width, traces + 1, samples + length
        check_size(traces, "traces", "it")
        check_size(samples, "samples", "it")
    if position != len(raw):
        raise ValueError(f"this {kind} file is truncated or damaged at trace {traces}.")
    if traces < announced:
        raise ValueError(
            f"this {kind} file looks truncated: it has {traces} of {announced} traces. If it is "
            "a deliberate subset, pass obspy.read(path) in its place."
        )
