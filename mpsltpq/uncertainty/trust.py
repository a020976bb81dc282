"""The one rule for what is trusted, and the variables that a result holds of each quantity."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..methods.interface import Solver
from .constants import CLEAR, LINGERING, RESOLVED, TRUSTED_SHARE
from .estimate import Estimate, at_least, envelope, lasting_shifts, sampling, systematic
from .variables import shift_name, trust_name


class Quantity(NamedTuple):
    """A variable of a result. One that has a `signal` is judged against it, and 0 is none.

    `departure` is how far each value is from having no signal. Only the places that `count` are
    judged. `error` stands in for the standard error, if that holds more than the jackknife's.
    """

    estimate: Estimate
    dims: tuple[str, ...]
    signal: float | None = None
    departure: Array | None = None
    counts: Array | bool = True
    error: Array | None = None
    has_replicas: bool = False

    def judged(self, level: Array | float = 0.0, responds: bool = True) -> "Quantity":
        """Its signal is its largest departure from `level`, unless a symmetry holds it there."""
        departure = np.abs(self.estimate.value - level) * self.counts
        signal = float(np.max(departure, where=np.isfinite(departure), initial=0))
        if not responds:
            errors = (systematic(self.estimate, self.dims) + self.estimate.error) * self.counts
            signal *= bool(signal > CLEAR * np.max(errors) + RESOLVED[0])
        return self._replace(signal=signal, departure=departure)

    def unblurred(self, blur: Array | float) -> "Quantity":
        """With as much of the Trotter part counted as truncation as that can explain.

        The uncertainty stays as it is, but a shorter step would not lower that share of it.
        """
        shifts, in_time = self.estimate.shifts, self.dims[:1] == ("time",)
        if not {"trotter", "truncation"} <= set(shifts):
            return self
        cut, steps = shifts["truncation"], shifts["trotter"]
        others = tuple(range(in_time, len(self.dims)))
        theirs, own = (np.nansum(np.abs(s) ** 2, others, keepdims=True) for s in (cut, steps))
        blur = np.reshape(blur, own.shape) if in_time and np.ndim(blur) else np.max(blur)
        false = np.minimum(np.nan_to_num(blur**2 * theirs) / np.maximum(own, 1e-300), 1)
        whole = np.hypot(np.abs(cut), np.sqrt(false) * np.nan_to_num(np.abs(steps)))
        parts = {
            "truncation": whole * np.where(cut == 0, 1, np.sign(cut)),
            "trotter": np.sqrt(1 - false) * steps,
        }
        return self._replace(estimate=self.estimate._replace(shifts={**shifts, **parts}))

    def lingering(self, crossed: Array) -> "Quantity":
        """With the errors that a short chain keeps, as far as signals have `crossed` it in time."""
        if self.dims[:1] != ("time",) or not crossed.any():
            return self
        shifts = dict(self.estimate.shifts)
        for part in {"truncation", "ring"} & set(shifts):
            own = sizes = np.abs(shifts[part])
            if "site" in self.dims:
                squares = np.mean(own**2, self.dims.index("site"), keepdims=True)
                sizes = np.maximum(own, np.sqrt(squares))
            floor = (LINGERING * crossed * np.fmax.accumulate(sizes).T).T
            shifts[part] = at_least(shifts[part], floor)
        return self._replace(estimate=self.estimate._replace(shifts=shifts))

    def parts(self, leading: int) -> dict[str, Array]:
        """The largest size of each lasting error, over the `leading` dimensions."""
        return {
            part: self._largest(envelope(shift, self.dims), leading)
            for part, shift in lasting_shifts(self.estimate).items()
        }

    def share(self, leading: int) -> Array:
        """The largest systematic error over the signal. Parts that are unknown count as 0."""
        known = {part: np.nan_to_num(s) for part, s in lasting_shifts(self.estimate).items()}
        sizes = systematic(self.estimate._replace(shifts=known), self.dims)
        return self._largest(sizes, leading) / (self.signal or np.inf)

    def holds(self, leading: int = 0) -> Array:
        """Over the `leading` dimensions: whether its errors are small enough to be trusted."""
        return self.share(leading) < TRUSTED_SHARE

    def is_known(self, leading: int) -> Array:
        """Whether it and its whole uncertainty are numbers."""
        return (
            self._largest(1.0 * ~np.isfinite(self.estimate.value + self.uncertainty), leading) == 0
        )

    @property
    def uncertainty(self) -> Array:
        return np.hypot(sampling(self.estimate, self.dims), systematic(self.estimate, self.dims))

    def _largest(self, sizes: Array, leading: int) -> Array:
        return np.nan_to_num(sizes * self.counts).max(axis=tuple(range(leading, len(self.dims))))

    def variables(self, name: str) -> dict[str, Any]:
        """Itself, its standard error, its uncertainty, and what analyses carry its errors on by."""
        estimate, dims, error = self.estimate, self.dims, self.estimate.error
        found: dict[str, Any] = {
            name: (dims, estimate.value),
            f"{name}_error": (dims, error if self.error is None else self.error),
            f"{name}_uncertainty": (dims, self.uncertainty),
            **{shift_name(name, part): (dims, shift) for part, shift in estimate.shifts.items()},
        }
        if self.has_replicas and estimate.effective_samples < math.inf:
            found[f"{name}_replicas"] = (("sample", *dims), estimate.replicas)
        return found


def variables_of(quantities: Mapping[str, Quantity]) -> dict[str, Any]:
    return {k: v for name, each in quantities.items() for k, v in each.variables(name).items()}


def is_precise(estimate: Estimate) -> bool:
    """For a single number, which is its own signal."""
    return bool(Quantity(estimate, ()).judged().holds())


def trust_in(
    quantities: Mapping[str, Quantity],
    sound: Array,
    in_time: bool,
    quiet: Mapping[str, Array] = {},
    is_lenient: bool = False,
) -> dict[str, Array]:
    """Where each quantity that is judged is trusted, among the places that are `sound`.

    Those run over the leading dimensions of every quantity. One that has no signal to be judged
    against is trusted where it is `quiet`. In time, trust never comes back. If it `is_lenient`, an
    uncertainty that is unknown does not end it.
    """
    leading = np.ndim(sound)
    holds = {
        name: sound
        & (each.holds(leading) if each.signal else quiet.get(name, True))
        & (each.is_known(leading) | is_lenient)
        for name, each in quantities.items()
        if each.signal is not None
    }
    return {name: np.logical_and.accumulate(h) if in_time else h for name, h in holds.items()}


def trust_of_run(
    solver: Solver,
    quantities: Mapping[str, Quantity],
    truncation_error: Array,
    in_time: bool,
    is_lenient: bool = False,
) -> dict[str, Array]:
    """`trust_in`, for what a solver has found.

    A quantity that has no signal is held against its natural size. Its errors may reach the
    tolerance, or the share that the errors of the strongest signal may reach.
    """
    conserved, resolution, leading = solver.conserved, solver.resolution, np.ndim(truncation_error)
    sizes = dict(zip(conserved.names, conserved.sizes, strict=True))
    sizes |= zip(conserved.current_names, conserved.sizes * solver.energy.size, strict=True)
    signals = [(q.signal or 0) / sizes[name] for name, q in quantities.items() if name in sizes]
    allowed = max(resolution.tolerance, TRUSTED_SHARE * max(signals, default=0))
    quiet = {}
    for name, quantity in quantities.items():
        quiet[name] = np.asarray(truncation_error <= solver.allowed_error)
        if quantity.signal == 0 and name in sizes:
            quiet[name] = quiet[name] | (
                quantity._replace(signal=sizes[name]).share(leading) <= allowed
            )
    sound = np.asarray(truncation_error <= resolution.error_limit)
    return trust_in(quantities, sound, in_time, quiet, is_lenient)


def all_of(trust: Mapping[str, Array]) -> Array:
    return np.asarray(np.all(list(trust.values()), axis=0))


def trust_variables(trust: Mapping[str, Array]) -> dict[str, Array]:
    return {"trusted": all_of(trust)} | {trust_name(name): own for name, own in trust.items()}
