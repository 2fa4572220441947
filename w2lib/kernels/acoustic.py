"""Leapfrog steps of u_tt = div(a² grad u) + F between walls where u = 0.

Layout. A field has shape (strips + 1, rows, lanes), and grid column `lane * strips + strip` lies
at [strip, :, lane]. A vector's four neighbours are then whole, aligned vectors, and a sweep down a
strip keeps its coefficients in registers for as long as the medium does not change. The extra strip
is a shifted copy of the first, and serves as the last one's eastern neighbour. The number of strips
is odd: the first is swept alone and the rest in pairs, which saves loads and stores.

Precision. The state is u and its last increment, rather than u at two times. That is the same
scheme, but rounding errors are not amplified by 1/(frequency × step), so float32 is enough.
"""

import numpy as np

from w2lib._types import Array
from w2lib.kernels import simd
from w2lib.kernels.compile import inline, kernel

_BUFFERED = 32
"""Samples gathered before they are copied into the traces, whole cache lines at a time."""


@inline
def _move(
    u: Array, du: Array, i: int, centre: simd.Vector, net: simd.Vector, free: simd.Vector
) -> None:
    """Update one vector of nodes, given the `net` flux into them."""
    change = simd.add_masked(simd.load(du, i), net, free)
    simd.store(du, i, change)
    simd.store(u, i, simd.add_masked(centre, change, free))


@inline
def _first_strip(u: Array, du: Array, flux: Array, faces: Array, ends: Array, free: Array) -> None:
    """Advance strip 0, whose western neighbour is the last strip, one lane over."""
    strips, lanes = u.shape[0] - 1, simd.lanes(u)
    stride, i = u.shape[1] * lanes, lanes
    mask, centre = simd.load(free, 0), simd.load(u, i)
    below = simd.load(faces, lanes) * centre
    for run in range(1, ends.size):
        c = 2 * run * strips * lanes
        east, up = simd.load(faces, c), simd.load(faces, c + lanes)
        wrap = simd.load(faces, c + 2 * (strips - 1) * lanes)
        for _ in range(ends[run] - ends[run - 1]):
            ghost, following = simd.shift(centre, -1), simd.load(u, i + lanes)
            left = simd.shift(wrap * (ghost - simd.load(u, (strips - 1) * stride + i)), 1)
            simd.store(u, strips * stride + i, ghost)
            above, right = up * (following - centre), east * (simd.load(u, stride + i) - centre)
            simd.store(flux, i, right)
            _move(u, du, i, centre, (above - below) + (right - left), mask)
            below, centre, i = above, following, i + lanes


@inline
def _two_strips(
    u: Array, du: Array, flux: Array, faces: Array, ends: Array, free: Array, k: int
) -> None:
    """Advance strips k (a) and k + 1 (b). `flux` comes in from the west and leaves to the east."""
    strips, lanes = u.shape[0] - 1, simd.lanes(u)
    stride, row = u.shape[1] * lanes, lanes
    i = k * stride + row
    mask_a, mask_b = simd.load(free, k * lanes), simd.load(free, (k + 1) * lanes)
    a, b = simd.load(u, i), simd.load(u, i + stride)
    below_a = simd.load(faces, (2 * k + 1) * lanes) * a
    below_b = simd.load(faces, (2 * k + 3) * lanes) * b
    for run in range(1, ends.size):
        c = 2 * (run * strips + k) * lanes
        east_a, up_a = simd.load(faces, c), simd.load(faces, c + lanes)
        east_b, up_b = simd.load(faces, c + 2 * lanes), simd.load(faces, c + 3 * lanes)
        for _ in range(ends[run] - ends[run - 1]):
            next_a, next_b = simd.load(u, i + lanes), simd.load(u, i + stride + lanes)
            above_a, above_b = up_a * (next_a - a), up_b * (next_b - b)
            left, middle = simd.load(flux, row), east_a * (b - a)
            right = east_b * (simd.load(u, i + 2 * stride) - b)
            simd.store(flux, row, right)
            _move(u, du, i, a, (above_a - below_a) + (middle - left), mask_a)
            _move(u, du, i + stride, b, (above_b - below_b) + (right - middle), mask_b)
            below_a, below_b, a, b = above_a, above_b, next_a, next_b
            i, row = i + lanes, row + lanes


@inline
def _record(u: Array, nodes: Array, weights: Array, out: Array) -> None:
    for r in range(out.size):
        out[r] = weights[0, r] * u[nodes[0, r]] + weights[1, r] * u[nodes[1, r]]
    for j in range(2, nodes.shape[0]):
        for r in range(out.size):
            out[r] += weights[j, r] * u[nodes[j, r]]


@kernel
def advance(
    state: Array,
    faces: Array,
    ends: Array,
    free: Array,
    source: tuple[Array, Array, Array],
    taps: tuple[Array, Array],
    substeps: int,
    span: tuple[int, int],
    traces: Array,
) -> None:
    """Step one shot from sample `span[0]` to sample `span[1]`, recording into `traces`.

    `state` holds u, its increment and scratch space. `faces[run, strip]` holds (a dt / h)² on the
    eastern and upper faces of the rows before `ends[run]`; run 0 is the bottom wall. `free` is 1
    off the side walls. `source` is (nodes, weights, value per step). `taps` is (nodes, weights),
    each (two or more taps, receivers).
    """
    mode = simd.set_float_mode(-1, simd.FLUSH_SUBNORMALS)
    u, du, flux = state[0], state[1], state[2]
    flat_u, flat_du = u.reshape(-1), du.reshape(-1)
    (nodes, weights, wavelet), (tap_nodes, tap_weights) = source, taps
    recent = np.empty((_BUFFERED, traces.shape[0]), traces.dtype)
    for first in range(span[0], span[1], _BUFFERED):
        count = min(_BUFFERED, span[1] - first)
        for n in range(count):
            for step in range((first + n) * substeps, (first + n + 1) * substeps):
                value = wavelet[step]
                for j in range(nodes.size if value else 0):
                    flat_du[nodes[j]] += weights[j] * value
                _first_strip(u, du, flux, faces, ends, free)
                for k in range(1, u.shape[0] - 1, 2):
                    _two_strips(u, du, flux, faces, ends, free, k)
            _record(flat_u, tap_nodes, tap_weights, recent[n])
        for r in range(traces.shape[0]):
            piece = traces[r, first + 1 :]
            for n in range(count):
                piece[n] = recent[n, r]
    simd.set_float_mode(0, mode)
