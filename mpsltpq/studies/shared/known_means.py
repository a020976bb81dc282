"""The noise-free values of a history's variables in a state that does not move."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...estimates.jackknife import Estimate, noise_free
from ...methods.ensemble.equilibrium import MOST_ROUNDS, Equilibrium, LocalGibbs, rounded_target
from ...running.progress import progress_bar
from .histories import History

# The share of a signal to which equilibrium must be known, if it only sets the scale of errors.
_ROUGHLY = 0.1


def known_means(
    history: History, fields: Array, then: Array | None, target: float, progress: bool | None
) -> tuple[dict[str, Estimate], float]:
    """The values in a `LocalGibbs` state, and their error."""
    with progress_bar("equilibrium", MOST_ROUNDS + 1, progress) as advance:
        gibbs = LocalGibbs(history.solver.conserved, fields, target, history.further, then, advance)
        shifts = {part: _named(history, shift) for part, shift in gibbs.shifts.items()}
        advance(MOST_ROUNDS + 1 - gibbs.rounds)
    return {
        name: noise_free(np.asarray(values)).shifted({p: s[name] for p, s in shifts.items()})
        for name, values in _named(history, gibbs.at_first).items()
    }, gibbs.error


def rough_means(
    history: History, fields: Array, first: Array, signal: float
) -> dict[str, Estimate]:
    """Just good enough to say how far the densities `first` are from them. `signal` is a guess."""
    conserved, found = history.solver.conserved, {}
    for _ in range(3):
        target = rounded_target(conserved, _ROUGHLY / 3 * signal)
        if target not in found:
            found[target] = LocalGibbs(conserved, fields, target, history.further).at_first
        signal = conserved.as_energy(first - found[target].densities)
        if target < _ROUGHLY * signal:
            break
    named = _named(history, found[target])
    return {name: noise_free(np.asarray(values)) for name, values in named.items()}


def _named(history: History, exact: Equilibrium) -> dict[str, Any]:
    rows = np.append(exact.profiles, exact.observed).reshape(len(history.names), -1)
    named = dict(zip(history.names, rows, strict=True))
    return named | dict(zip(history.firsts, rows, strict=False)) | {"log_z": exact.log_z}
