"""The transport cost d_W between traces, eight samples at a time.

The observed CDF is stored as a table with a sentinel of -1 in front and 2s behind, so that no
lookup needs a bounds check. Eight neighbouring values of the simulated CDF nearly always fall among
16 neighbouring entries of that table, and are found there by a binary search without branches.
"""

import numpy as np

from w2lib._types import Array
from w2lib.kernels import simd
from w2lib.kernels.compile import inline, kernel

PADDING = 18
"""Entries of a table beyond the samples: one in front and a search window behind."""

TIE = 1e-14
"""CDF values this close count as equal, lest rounding carry a sample across a flat stretch."""


@inline
def _accumulate(trace: Array, shift: float, floor: float, mass: Array, running: Array) -> int:
    """Fill `mass` and its running sum, and count the samples that had to be floored."""
    floored = 0
    for i in range(trace.size):
        value = np.float64(trace[i]) + shift
        floored += value < 0
        mass[i] = floor if value < 0 else value
    carry = simd.splat(0.0)
    for i in range(0, trace.size, 8):
        part = simd.load(mass, i)
        part = part + simd.shift(part, 1)
        part = part + simd.shift(part, 2)
        part = part + simd.shift(part, 4)
        simd.store(running, i, carry + part)
        carry = carry + simd.splat(simd.lane(part, 7))
    return floored


@kernel
def tabulate(traces: Array, shift: float) -> tuple[Array, Array]:
    """The padded CDF table of each trace plus `shift`, and its total mass."""
    count, samples = traces.shape
    table, totals = np.full((count, samples + PADDING), 2.0), np.empty(count)
    mass, running = np.zeros(samples + 8), np.zeros(samples + 8)
    for r in range(count):
        _accumulate(traces[r], shift, 0.0, mass, running)
        totals[r] = running[samples - 1]
        scale = 1 / totals[r]
        table[r, 0] = -1.0
        for i in range(samples):
            table[r, i + 1] = max(running[i] * scale, table[r, i])
    return table, totals


@inline
def _walk(cdf: Array, knots: Array, start: int, levels: simd.Vector, out: Array) -> int:
    """Invert `cdf` at eight widely spread `levels`, one at a time."""
    for k in range(8):
        level = simd.lane(levels, k)
        while cdf[start + 1] < level * (1 - TIE):
            start += 1
        back = max(cdf[start + 1] - level, 0.0) / (cdf[start + 1] - cdf[start])
        out[k] = knots[start + 1] - back * (knots[start + 1] - knots[start])
    return start


@inline
def _look_up(cdf: Array, knots: Array, start: int, levels: simd.Vector) -> simd.Vector:
    """Invert `cdf` at eight `levels` that lie within 16 entries of `start`."""
    keys, zero = levels * simd.splat(1 - TIE), simd.splat(0.0)
    index = simd.where_less(simd.splat(cdf[start + 8]), keys, simd.splat(8), simd.splat(0))
    for step in (4, 2, 1):
        probe = index + simd.splat(step)
        index = simd.where_less(simd.take16(cdf, start, probe), keys, probe, index)
    low, high = simd.take16(cdf, start, index), simd.take16(cdf, start + 1, index)
    early, late = simd.take16(knots, start, index), simd.take16(knots, start + 1, index)
    back = simd.where_less(levels, high, high - levels, zero) / (high - low)
    return late - back * (late - early)


@kernel
def transport(
    traces: Array, shift: float, floor: float, table: Array, knots: Array, terms: Array
) -> tuple[Array, int]:
    """d_W from each trace plus `shift` to its row of `table`, and the count of floored samples.

    `knots` are the times, padded like the table by repeating the ends. A trace with no mass costs
    infinity. Unless `terms` is empty it receives (t - T) sqrt(mass), whose squares sum to d_W.
    """
    count, samples = traces.shape
    costs, floored = np.full(count, np.inf), 0
    mass, running, spare = np.zeros(samples + 8), np.zeros(samples + 8), np.zeros(8)
    for r in range(count):
        floored += _accumulate(traces[r], shift, floor, mass, running)
        total = running[samples - 1]
        if not 1e-300 < total < np.inf:
            continue
        cdf, scale, start, cost = table[r], simd.splat(1 / total), 0, simd.splat(0.0)
        for i in range(0, samples, 8):
            levels = simd.load(running, i) * scale
            last = simd.splat(simd.lane(levels, 7) * (1 - TIE))
            passed = simd.count_less(simd.load(cdf, start + 1), last)
            passed += simd.count_less(simd.load(cdf, start + 9), last)
            if passed < 16:
                mapped = _look_up(cdf, knots, start, levels)
                start += passed
            else:
                start = _walk(cdf, knots, start, levels, spare)
                mapped = simd.load(spare, 0)
            moved, weight = simd.load(knots, i + 1) - mapped, simd.load(mass, i) * scale
            cost = cost + moved * moved * weight
            if terms.size:
                simd.store(running, i, moved * simd.sqrt(weight))
        costs[r] = 0.0
        for k in range(8):
            costs[r] += simd.lane(cost, k)
        if terms.size:
            for i in range(samples):
                terms[r, i] = running[i]
    return costs, floored
