"""Which charges of a chain can make its tensors block-sparse."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from math import lcm
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.conserved import Charge, Conserved
from ..model.local import LocalOperator
from ..model.protocols.dynamics import Dynamics
from ..tensor.matrix_product import MatrixProduct
from ..tensor.sectors.matrix_product import SectorMPS
from ..tensor.sectors.tensor import MOST_CHARGES, Cell

_LARGEST_DENOMINATOR, _ROUNDING = 12, 1e-11
_ADVICE = "Leave symmetric unset."


class Sectors(NamedTuple):
    """How the matrix products of one layout are held in blocks. `represent` is as in `Tebd`."""

    cells: Sequence[Cell]
    represent: Callable[[Array], Any]
    represent_map: Callable[[Array], Any] = np.asarray  # for a map on an operator's coefficients


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The charges that a run keeps, as whole numbers over (kind, site, state)."""

    names: Sequence[str]
    charges: Array

    def on(self, sites: Iterable[int]) -> Array:
        """Over (kind, state of these sites)."""
        places = list(sites)
        return np.array([_totals(own, places) for own in self.charges])

    def require_kept(self, what: str, operator: LocalOperator, may_shift: bool) -> None:
        """With `may_shift`, an operator may change each charge by one definite amount."""
        for name, own in zip(self.names, self.charges, strict=True):
            changes = _changes(own, operator)
            if len(changes) > 1 or (changes.any() and not may_shift):
                raise InputError(
                    f"symmetric=True, but {what} does not conserve {name!r}. {_ADVICE}"
                )


def symmetry_of(
    conserved: Conserved, dynamics: Dynamics, sides: int, asked: bool | None
) -> Symmetry | None:
    """None if no charge can serve. If the user has `asked` for one, that is refused."""
    if asked is False or conserved.energy.is_long_range:
        return None
    kept, faults = dict[str, Array](), []
    for name, charge in conserved.charges.items():
        numbers = _whole_numbers(charge)
        if numbers is None:
            faults.append(f"{name!r} is not diagonal with evenly spaced values")
        elif culprit := _what_breaks(numbers, conserved, dynamics, sides):
            faults.append(f"{culprit} does not conserve {name!r}")
        elif len(kept) < MOST_CHARGES:
            kept[name] = numbers
    if asked and not conserved.charges:
        raise InputError(
            'symmetric=True needs a chain with a charge, as in charges={"spin": {"Sz": 1}}. '
            "Give one, or leave symmetric unset."
        )
    if asked and not kept:
        raise InputError(f"symmetric=True, but {', and '.join(faults)}. {_ADVICE}")
    return Symmetry(list(kept), np.array(list(kept.values()))) if kept else None


def require_in_blocks(start: MatrixProduct) -> None:
    if not isinstance(start, SectorMPS):
        raise InputError(f"symmetric=True, but the given state mixes different charges. {_ADVICE}")


def _whole_numbers(charge: Charge) -> Array | None:
    matrices = np.array([density.matrix for density in charge.densities])
    values = np.einsum("nii->ni", matrices).real
    if np.abs(matrices * ~np.eye(values.shape[1], dtype=bool)).max() > _ROUNDING * charge.size:
        return None
    if (quantum := quantum_of(values)) is None:
        return None
    return np.round((values - values.min(axis=1, keepdims=True)) / quantum).astype(np.int64)


def quantum_of(levels: Array) -> float | None:
    """The largest unit in which a charge's values over (site, state) differ by whole numbers."""
    values = levels - levels.min(axis=1, keepdims=True)
    least = values[values > 1e-9 * values.max()].min()
    fractions = (
        Fraction(v).limit_denominator(_LARGEST_DENOMINATOR) for v in np.unique(values / least)
    )
    quantum = least / lcm(*(each.denominator for each in fractions))
    counts = values / quantum
    is_whole = (
        counts.max() <= _LARGEST_DENOMINATOR**2 and np.abs(counts - counts.round()).max() < 1e-9
    )
    return float(quantum) if is_whole else None


def _what_breaks(numbers: Array, conserved: Conserved, dynamics: Dynamics, sides: int) -> str:
    suspects = {f"the charge {name!r}": each.densities for name, each in conserved.charges.items()}
    if dynamics.before:
        suspects["the chain before the quench"] = [
            c for own in dynamics.before.densities for c in own
        ]
    if dynamics.cycle:
        suspects["the circuit"] = [gate for layer in dynamics.cycle.layers for gate in layer]
    if dynamics.drive:
        suspects["the drive"] = [part for each in dynamics.drive.channels for part in each.parts]
    for name, operators in suspects.items():
        if any(_changes(numbers, operator).any() for operator in operators):
            return name
    for index, bath in enumerate(dynamics.baths):
        # Jumps that each change the charge by a definite amount leave a density operator in blocks.
        changes = [_changes(numbers, jump) for jump in bath.jumps]
        if any(len(own) > 1 or (sides == 1 and own.any()) for own in changes):
            return f"bath {index}"
    return ""


def _totals(numbers: Array, sites: Sequence[int]) -> Array:
    return reduce(np.add.outer, (numbers[n % len(numbers)] for n in sites)).ravel()


def _changes(numbers: Array, operator: LocalOperator) -> Array:
    """The amounts by which the operator changes a charge."""
    totals, sizes = _totals(numbers, range(operator.start, operator.stop)), np.abs(operator.matrix)
    return np.unique(np.subtract.outer(totals, totals)[sizes > _ROUNDING * sizes.max()])
