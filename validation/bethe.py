"""The thermodynamics of the infinite Heisenberg chain, from Klümper's two integral equations."""

from typing import NamedTuple

import numpy as np

_WIDTH, _POINTS = 640, 2**13


class Values(NamedTuple):
    energy: float
    susceptibility: float
    heat_capacity: float


def heisenberg(temperature):
    """For H = Σ S·S, by differences of log Z."""
    beta, step = 1 / temperature, 0.02
    slope, curvature = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
    in_beta = [_log_z(beta * (1 + k * step), 0) for k in range(-2, 3)]
    in_field = [_log_z(beta, k * step * temperature) for k in range(-2, 3)]
    return Values(
        -(slope @ in_beta) / (step * beta),
        beta * (curvature @ in_field) / step**2,
        curvature @ in_beta / step**2,
    )


def _log_z(beta, field):
    """Per site, in a weak field. The two functions are taken on lines near ±i/2."""
    x = (np.fft.fftfreq(_POINTS) * _WIDTH).clip(-100, 100)
    k = 2 * np.pi * np.fft.fftfreq(_POINTS, _WIDTH / _POINTS)
    shifted = 0.45  # the lines lie a little inside, so that the kernel between them decays
    signs = np.array([[1], [-1]])
    near = 1 / (1 + np.exp(np.abs(k)))
    across = np.exp(-np.abs(k) - 2 * shifted * signs * k) / (1 + np.exp(-np.abs(k)))
    weights = 1 / (2 * np.cosh(np.pi * (x + 1j * signs * (shifted - 0.5))))
    drive = -beta * np.pi * weights
    far = signs * beta * field
    logs, far_sums = drive + far, np.log1p(np.exp(far))
    for _ in range(10_000):
        modes = np.fft.fft(np.log1p(np.exp(logs)) - far_sums)
        new = drive + far + np.fft.ifft(near * modes - across * modes[::-1])
        logs, change = new, np.abs(new - logs).max()
        if change < 1e-13:
            break
    integral = np.sum(weights * np.log1p(np.exp(logs))).real * _WIDTH / _POINTS
    return beta * (np.log(2) - 0.25) + integral
