"""The overlap of two long trains, in logarithms."""

import cmath
import math

import autoray as ar
import numpy as np

from .linalg import squared_norm
from .random_trains import complex_normal
from .train import Train

_MOST_ROUNDS = 50


def log_overlap(bra: Train, ket: Train) -> complex:
    """log ⟨bra|ket⟩ of the tensors alone. For loops, of one period of the infinite chain."""
    shape = (len(bra.tensors[0]), len(ket.tensors[0]))
    left = complex_normal(shape, np.random.default_rng(0))
    left /= math.sqrt(squared_norm(left))
    for _ in range(_MOST_ROUNDS):
        start, log_size = left, 0.0
        for upper, lower in zip(bra.tensors, ket.tensors, strict=True):
            half = (left @ lower.reshape(len(lower), -1)).reshape(-1, lower.shape[2])
            left = ar.do("conj", upper).reshape(len(half), -1).T @ half
            size = math.sqrt(squared_norm(left))
            if size == 0:
                return complex(-math.inf)
            left, log_size = left / size, log_size + math.log(size)
        phase = complex(ar.do("vdot", start, left))
        if squared_norm(left - phase * start) < 1e-20:
            break
    return log_size + cmath.log(phase)
