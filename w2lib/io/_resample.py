"""Band-limited resampling at any ratio of rates and any shift."""

import math

import numpy as np

from ._traces import Floats, check_size

REACH = 32  # half the length of the filter, in samples of the slower rate


def resample(data: Floats, first: float, step: float, count: int) -> Floats:
    """Evaluate `data` at positions ``first + step * arange(count)``, counted in samples.

    The filter has zero phase, is flat to 80% of the lower Nyquist frequency and, when
    downsampling, takes 90 dB off everything above the new one.
    """
    from scipy import ndimage, signal  # slow to import and rarely needed

    up = 2 if step < 2 else 1  # the spline is accurate only on oversampled data
    pad = math.ceil(REACH * max(step, 1))
    check_size(2 * pad, "samples", "The anti-alias filter", "Raise resample=")
    cutoff = (0.9 / step if step > 1 + 1e-6 else 1) / up
    taps = signal.firwin(2 * pad * up + 1, cutoff, window=("kaiser", 9.5)) * up
    level = data.mean()  # raw counts can sit on an offset far larger than the signal
    padded = np.zeros((len(data) + 2 * pad) * up)
    padded[::up] = np.pad(data - level, pad, mode="reflect", reflect_type="odd")
    smooth = signal.oaconvolve(padded, taps, mode="same")
    positions = (first + pad + step * np.arange(count)) * up
    return ndimage.map_coordinates(smooth, [positions], order=5, mode="mirror") + level
