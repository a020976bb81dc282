"""Three ways to read a matrix of correlations C(t) up to the end of a window in time.

A window is 1 up to half of its end, and then falls as cos². For a smooth and even function, the
plain sum under it is then exact but for frequencies of 2π / dt.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array

# A correlation that has less than this share of its diagonal in some direction has nothing there.
_SINGULAR = 1e-6


class RunningIntegrals(NamedTuple):
    """Each is symmetric in its last two axes, and has the window before them."""

    plain: Array  # ∫ C dt
    by_kernel: Array  # the integral to infinite time, if the memory kernel ends within the window
    late_mean: Array  # of C, between the window and one of half its length


def running_integrals(correlation: Array, dt: float, ends: Array) -> RunningIntegrals:
    """From C over (time, charge, force), at the times 0, dt, 2 dt and so on."""
    halved = (correlation + correlation.swapaxes(1, 2)) / 2
    whole, half = (window_weights(dt * np.arange(len(halved)), each) for each in (ends, ends / 2))
    late_mean = np.tensordot((whole - half) / np.sum(whole - half, 1, keepdims=True), halved, 1)
    halved[0] /= 2
    # A smooth series has no weight at the frequency π / dt, so its kernel has a sawtooth that never
    # ends. The mean of two neighbouring times is free of that, and has the same sum.
    kernel = memory_kernel(halved)
    kernel = (kernel + np.insert(kernel[:-1], 0, 0, axis=0)) / 2
    by_kernel = inverse(np.tensordot(whole, kernel, 1))
    return RunningIntegrals(dt * np.tensordot(whole, halved, 1), dt * by_kernel, late_mean)


def both_ways(times: Array, correlation: Array) -> tuple[Array, Array]:
    """Both for negative times too, since C_ab(−t) = C_ba(t)."""
    earlier = correlation[:0:-1].swapaxes(1, 2)
    return np.r_[-times[:0:-1], times], np.concatenate([earlier, correlation])


def window_weights(times: Array, ends: Array) -> Array:
    """Over (window, time)."""
    return np.cos(np.pi * np.clip(times / ends[:, None] - 0.5, 0, 0.5)) ** 2


def memory_kernel(series: Array) -> Array:
    """The series whose convolution with this one is 1, so that the sums of the two are inverses.

    It is the kernel of Mori's equation for the correlation. A current that decays slowly is little
    changed by each collision, so its kernel is over long before its correlation is.
    """
    kernel, first = np.zeros_like(series), inverse(series[0])
    kernel[0], largest = first, np.abs(first).max() / np.finfo(float).eps
    for n in range(1, len(series)):
        kernel[n] = -first @ np.einsum("kab,kbc->ac", series[n:0:-1], kernel[:n])
        # Truncation can leave a correlation that no state has, whose kernel grows without end.
        kernel[n] = kernel[n].clip(-largest, largest)
    return kernel


def inverse(matrices: Array) -> Array:
    """Charges that are multiples of each other, or frozen, have no inverse and drop out."""
    roots = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))) + 1e-150
    scales = roots[..., :, None] * roots[..., None, :]
    return np.linalg.pinv(matrices / scales, _SINGULAR) / scales
