"""Leapfrog steps of M u'' + C u' + K u = f for the elastic wave equation.

Fields have a ring of ghost nodes that repeat the boundary values. With the Lamé parameters negated
on that ring, the interior stencil is also the one-sided stencil of the boundary.
"""

import numpy as np

from w2lib._types import Array
from w2lib.kernels import simd
from w2lib.kernels.compile import inline, kernel

MARGIN = 8
"""Columns before the first grid column: a whole vector, so that rows stay aligned."""

PER_COMPONENT = 10
"""Coefficients per node and component: four neighbours, four corners, gain and inertia."""


@inline
def _update(own: Array, other: Array, old: Array, i: int, table: Array, c: int) -> None:
    """Overwrite eight values of `old` with the next time level of the component `own`."""
    w = own.shape[1]
    u = simd.load(own, i)
    force = (
        simd.load(table, c) * (simd.load(own, i + 1) - u)
        + simd.load(table, c + 8) * (simd.load(own, i - 1) - u)
    ) + (
        simd.load(table, c + 16) * (simd.load(own, i + w) - u)
        + simd.load(table, c + 24) * (simd.load(own, i - w) - u)
    )
    mixed = (
        simd.load(table, c + 32) * simd.load(other, i + w + 1)
        + simd.load(table, c + 40) * simd.load(other, i + w - 1)
    ) + (
        simd.load(table, c + 48) * simd.load(other, i - w + 1)
        + simd.load(table, c + 56) * simd.load(other, i - w - 1)
    )
    gain, inertia = simd.load(table, c + 64), simd.load(table, c + 72)
    simd.store(old, i, u + inertia * (u - simd.load(old, i)) + gain * (force + mixed))


@inline
def _fill_ghosts(field: Array, columns: int) -> None:
    last = field.shape[0] - 1
    for j in range(1, last):
        field[j, MARGIN - 1] = field[j, MARGIN]
        field[j, MARGIN + columns] = field[j, MARGIN + columns - 1]
    for i in range(field.shape[1]):
        field[0, i] = field[1, i]
        field[last, i] = field[last - 1, i]


@kernel
def advance(
    state: Array,
    table: Array,
    kinds: Array,
    columns: int,
    source: tuple[Array, Array, Array, Array],
    taps: tuple[Array, Array, Array],
    substeps: int,
    span: tuple[int, int],
    traces: Array,
) -> None:
    """Step from sample `span[0]` to sample `span[1]`, recording into `traces`.

    `state[step % 2, component]` is the field at a step. Grid row j uses `table[kinds[j]]`, so a
    layered medium needs only a few rows of coefficients. `source` is (nodes, weights, row of the
    wavelets, wavelets); `taps` is a sparse matrix (row starts, nodes, weights).
    """
    mode = simd.set_float_mode(-1, simd.FLUSH_SUBNORMALS)
    (nodes, weights, which, wavelets), (starts, tap_nodes, tap_weights) = source, taps
    width, blocks = state.shape[3], table.shape[1]
    for step in range(span[0] * substeps, span[1] * substeps):
        now, new = state[step % 2], state[1 - step % 2]
        u, v, new_u, new_v, flat = now[0], now[1], new[0], new[1], new.reshape(-1)
        for j in range(kinds.size):
            for block in range(blocks):
                i = (j + 1) * width + MARGIN + 8 * block
                c = (kinds[j] * blocks + block) * 16 * PER_COMPONENT
                _update(u, v, new_u, i, table, c)
                _update(v, u, new_v, i, table, c + 8 * PER_COMPONENT)
        for k in range(nodes.size):
            flat[nodes[k]] += weights[k] * wavelets[which[k], step]
        _fill_ghosts(new_u, columns)
        _fill_ghosts(new_v, columns)
        if (step + 1) % substeps == 0:
            for r in range(starts.size - 1):
                value = 0.0
                for k in range(starts[r], starts[r + 1]):
                    value += tap_weights[k] * flat[tap_nodes[k]]
                traces[r, (step + 1) // substeps] = value
    simd.set_float_mode(0, mode)


@kernel
def superpose(responses: Array, chosen: Array, weights: Array, first: int, out: Array) -> None:
    """Set `out` to the weighted sum of the `chosen` responses, for the traces from `first` on."""
    for r in range(out.shape[0]):
        row = out[r]
        row[:] = 0.0
        for k in range(chosen.size):
            response, weight = responses[first + r, chosen[k]], weights[k]
            for i in range(row.size):
                row[i] += weight * np.float64(response[i])
