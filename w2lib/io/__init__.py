"""Read waveform records from seismic files, tables and NumPy files."""

from ._read import read_traces
from ._traces import Traces

__all__ = ["Traces", "read_traces"]
