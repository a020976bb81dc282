"""Exponentials of a `BlockOperator` on a vector: by Chebyshev series, and as the paper does it.

Cooling returns a unit vector, and the log of the norm that it took out.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from scipy.linalg.blas import zaxpy
from scipy.special import ive, jv

from ...arrays import Array
from ...tensor.trotter import step_count
from .block_operator import BlockOperator

_SMALLEST_COEFFICIENT = 1e-14
# Rounding in a series for exp(−x) grows like exp(2 × this), so longer cooling goes in stages.
_LONGEST_COOLING_STAGE = 4.0
_LONGEST_EVOLUTION_STAGE = 2000.0
# The paper ends its Taylor series where the terms have fallen this far below the largest.
_TAYLOR_TOLERANCE = 1e-20
MOST_TERMS, _ROUNDING = 60, 1e-15

Action: TypeAlias = Callable[[Array], Array]


def chebyshev_evolve(hamiltonian: BlockOperator, vector: Array, time: float) -> Array:
    """exp(−iHt) vector, from exp(−iax) = Σ (2 − δ_k0) (−i)^k J_k(a) T_k(x)."""
    stages = max(1, step_count(hamiltonian.radius * time, _LONGEST_EVOLUTION_STAGE))
    for _ in range(stages):
        reach = hamiltonian.radius * time / stages
        k = _orders(reach)
        phases = np.array([1, -1j, -1, 1j])[k % 4] * np.exp(
            -1j * hamiltonian.centre * time / stages
        )
        vector = _chebyshev_sum(hamiltonian, vector, phases * jv(k, reach))
    return vector


def chebyshev_cool(generator: BlockOperator, vector: Array) -> tuple[Array, float]:
    """exp(−K/2) vector, from exp(−ax) = Σ (2 − δ_k0) (−1)^k I_k(a) T_k(x)."""
    log_norm = -generator.centre / 2
    stages = step_count(generator.radius / 2, _LONGEST_COOLING_STAGE)
    for _ in range(stages):
        reach = generator.radius / 2 / stages
        k = _orders(reach)
        vector = _chebyshev_sum(generator, vector, (-1.0) ** k * ive(k, reach) * math.exp(reach))
        norm = float(np.linalg.norm(vector))
        vector /= norm
        log_norm += math.log(norm)
    return vector, log_norm


def _orders(reach: float) -> Array:
    """More orders than a Bessel series of this argument needs."""
    return np.arange(int(abs(reach) + 15 * abs(reach) ** (1 / 3) + 20))


def _chebyshev_sum(operator: BlockOperator, vector: Array, bessel: Array) -> Array:
    last = np.flatnonzero(np.abs(bessel) > _SMALLEST_COEFFICIENT)[-1]
    total = (bessel[0] * vector).astype(complex, copy=False)
    # With its sign flipped at every second order, T_(k+1) = 2x T_k − T_(k−1) updates in place.
    older, newer = np.zeros_like(vector), vector.copy()
    for k in range(1, last + 1):
        operator.add_shifted(newer, 1 if k == 1 else 2 * (-1) ** (k + 1), older)
        older, newer = newer, older
        total = zaxpy(newer, total, a=2 * (-1) ** (k // 2) * bessel[k])
    return total


def taylor_cool(generator: BlockOperator, vector: Array) -> tuple[Array, float]:
    """exp(−K/2) = exp(−L/2) Σ (L − K)^k / (2^k k!), with L above the spectrum of K.

    No term has a negative eigenvalue, so nothing cancels.
    """
    log_norm = -(generator.centre + generator.radius) / 2
    total, term = vector.copy(), vector
    k = 0
    while np.linalg.norm(term) > _TAYLOR_TOLERANCE:
        k += 1
        term = (term - generator.shifted(term)) * (generator.radius / (2 * k))
        total += term
        norm = float(np.linalg.norm(total))
        total /= norm
        term /= norm
        log_norm += math.log(norm)
    return total, log_norm


def runge_kutta_evolve(hamiltonian: BlockOperator, vector: Array, time: float, dt: float) -> Array:
    """Solve the Schrödinger equation by the classical fourth-order Runge–Kutta method."""
    steps = step_count(time, dt)
    rate = -1j * hamiltonian.radius * time / steps
    for _ in range(steps):
        # For a linear equation the four stages nest: 1 + A(1 + A/2 (1 + A/3 (1 + A/4))).
        stage = vector
        for divisor in (4, 3, 2, 1):
            stage = vector + rate / divisor * hamiltonian.shifted(stage)
        vector = stage / np.linalg.norm(stage)
    return vector * np.exp(-1j * hamiltonian.centre * time)


def taylor_terms(
    state: Array, constant: Action, driven: Sequence[tuple[Array, Action]], step: float
) -> Iterator[Array]:
    """The series of a state of norm 1 or less after a step, until its terms are rounding.

    Its rate of change is what `constant` makes of it, and each `driven` action times a polynomial
    in the time, which is given by its coefficients.
    """
    memory = max((len(powers) for powers, _ in driven), default=1)
    latest, small = deque([state], memory), 0
    yield state
    for k in range(1, MOST_TERMS):
        term = constant(latest[0])
        for powers, action in driven:
            pairs = zip(powers * step ** np.arange(len(powers)), latest, strict=False)
            term = term + action(np.asarray(sum(power * each for power, each in pairs)))
        latest.appendleft(term := term * (step / k))
        yield term
        small = small + 1 if np.linalg.norm(term) < _ROUNDING else 0
        if small == memory:
            return
