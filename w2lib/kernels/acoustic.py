"""Leapfrog steps of u_tt = div(a² grad u) + F between walls where u = 0.

Layout. A field has shape (strips + 1, rows, lanes), and grid column `lane * strips + strip` lies
at [strip, :, lane]. A vector's four neighbours are then whole, aligned vectors, and a sweep down a
strip keeps its coefficients in registers for as long as the medium does not change. The extra strip
is a shifted copy of the first, and serves as the last one's eastern neighbour.

Precision. The state is u and its last increment, rather than u at two times. That is the same
scheme, but rounding errors are not amplified by 1/(frequency × step), so float32 is enough.
"""

from w2lib._types import Array
from w2lib.kernels import simd
from w2lib.kernels.compile import inline, kernel


@inline
def _sweep(
    u: Array, du: Array, flux: Array, faces: Array, ends: Array, free: Array, k: int, first: bool
) -> None:
    """Advance strip `k`. `flux` comes in through its western faces and leaves through the east."""
    strips, rows, lanes = u.shape[0] - 1, u.shape[1], u.shape[2]
    stride, row = rows * lanes, lanes
    here, mask = k * stride, simd.load(free, k * lanes)
    centre = simd.load(u, here + row)
    below = simd.load(faces, (2 * k + 1) * lanes) * centre
    for run in range(1, ends.size):
        east = simd.load(faces, 2 * (run * strips + k) * lanes)
        up = simd.load(faces, (2 * (run * strips + k) + 1) * lanes)
        wrap = simd.load(faces, 2 * (run * strips + strips - 1) * lanes)
        for _ in range(ends[run] - ends[run - 1]):
            if first:
                ghost = simd.shift(centre, -1)
                left = simd.shift(wrap * (ghost - simd.load(u, (strips - 1) * stride + row)), 1)
                simd.store(u, strips * stride + row, ghost)
            else:
                left = simd.load(flux, row)
            following = simd.load(u, here + row + lanes)
            above = up * (following - centre)
            right = east * (simd.load(u, here + stride + row) - centre)
            change = (simd.load(du, here + row) + ((above - below) + (right - left))) * mask
            simd.store(flux, row, right)
            simd.store(du, here + row, change)
            simd.store(u, here + row, centre + change)
            below, centre, row = above, following, row + lanes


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
    each (receivers, taps per receiver).
    """
    mode = simd.set_float_mode(-1, simd.FLUSH_SUBNORMALS)
    u, du, flux = state[0], state[1], state[2]
    flat_u, flat_du = u.reshape(-1), du.reshape(-1)
    (nodes, weights, wavelet), (tap_nodes, tap_weights) = source, taps
    for sample in range(span[0], span[1]):
        for step in range(sample * substeps, (sample + 1) * substeps):
            for j in range(nodes.size):
                flat_du[nodes[j]] += weights[j] * wavelet[step]
            _sweep(u, du, flux, faces, ends, free, 0, True)
            for k in range(1, u.shape[0] - 1):
                _sweep(u, du, flux, faces, ends, free, k, False)
        for r in range(tap_nodes.shape[0]):
            value = 0.0
            for j in range(0, tap_nodes.shape[1], 2):
                value += (
                    tap_weights[r, j] * flat_u[tap_nodes[r, j]]
                    + tap_weights[r, j + 1] * flat_u[tap_nodes[r, j + 1]]
                )
            traces[r, sample + 1] = value
    simd.set_float_mode(0, mode)
