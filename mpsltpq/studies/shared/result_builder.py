"""From what a study has found to its result: values, uncertainties, trust, and the warnings."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array, Result
from ...errors import warn_inaccurate
from ...methods.mps.solver import MPSSolver
from ...running.refinement import suited_start
from ...running.samples import Samples
from ...uncertainty.constants import BELIEVED, TRUSTED_SHARE
from ...uncertainty.convergence_runs import crossed, measures_errors
from ...uncertainty.estimate import Estimate, samples_to_show
from ...uncertainty.trust import (
    Quantity,
    all_of,
    trust_of_run,
    trust_variables,
    variables_of,
)
from ...uncertainty.variables import signal_attribute
from ...uncertainty.withholding import withheld, withheld_where_unknown

# Below this many effective samples, and this share of all samples, error bars are too small.
_FEW_SAMPLES, _SMALL_SHARE = 8, 0.3
_GAIN_WORTH_TELLING = 1.5
_UNKNOWN = "the uncertainty of {} is not known, as a run that measures it broke down."
_WITHHELD = " Values whose ± cannot be believed are NaN, and are kept in the variables *_raw."
_PLAIN_CALL = "leave out method and samples, and the study chooses a method that serves"


@dataclass
class ResultBuilder:
    """Trust is judged over the dimensions `along`, with which every judged quantity begins.

    `errors` is the `truncation_error` over those, and `coords` labels them. A result shows only the
    times at the places `shown`, if there are any. `width` is that of the narrowest window.
    """

    samples: Samples
    quantities: dict[str, Quantity]
    errors: Array
    coords: dict[str, Any]
    along: tuple[str, ...] = ("time",)
    shown: Array | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Any] = field(default_factory=dict)
    effective_samples: float = math.inf
    width: int = 0
    is_sound: bool = True  # false if the study knows of a fault that no uncertainty shows

    def trust(self, is_lenient: bool = False) -> dict[str, Array]:
        solver, in_time = self.samples.task.solver, self.along == ("time",)
        trust = trust_of_run(solver, self.quantities, self.errors, in_time, is_lenient)
        return {name: own & self.is_sound for name, own in trust.items()}

    def result(self, warns: bool = True) -> Result:
        import xarray as xr  # slow to import, and workers never need it

        blur = self.samples.blur
        self.quantities = {name: each.unblurred(blur) for name, each in self.quantities.items()}
        if self.along == ("time",):
            share = crossed(self.samples.task.solver, self.coords["time"])
            self.quantities = {name: q.lingering(share) for name, q in self.quantities.items()}
        trust, coords = self.trust(), self.coords
        trusted = all_of(trust)
        if warns:
            self._warn_of_trust(trust)
            self._warn_of_noise(trusted)
        attrs: dict[str, Any] = {
            signal_attribute(name): self.quantities[name].signal for name in trust
        }
        attrs |= {"truncated_by": "max_bond" if self._fills_bond(trusted) else "cutoff"}
        variables = variables_of({name: self._shown(q) for name, q in self.quantities.items()})
        for name, values in ({"truncation_error": self.errors} | trust_variables(trust)).items():
            variables[name] = (self.along, values if self.shown is None else values[self.shown])
        if self.shown is not None:
            coords = coords | {"time": coords["time"][self.shown]}
        found = xr.Dataset(
            variables | self.variables, coords, self.attrs | attrs | self._sample_attributes()
        )
        return self._withheld(found).assign(self.samples.dataset())

    @property
    def _is_measured(self) -> bool:
        """One sample has no error bar, and a later shard leaves convergence runs to the first."""
        solver, samples = self.samples.task.solver, self.samples
        has_noise_bar = len(samples.draws) >= 2 * solver.sampled
        return measures_errors(solver) and has_noise_bar and bool(samples.varied)

    def _beyond_belief(self) -> Array:
        solver = self.samples.task.solver
        beyond = np.asarray(self.errors > BELIEVED * solver.energy.size) & measures_errors(solver)
        return np.logical_or.accumulate(beyond) if self.along == ("time",) else beyond

    def _withheld(self, result: Result) -> Result:
        beyond = self._beyond_belief()
        places = result["trusted"].copy(data=beyond if self.shown is None else beyond[self.shown])
        result = withheld(result, places)
        is_measured = self._is_measured and not self.samples.lacks_gaps
        return withheld_where_unknown(result) if is_measured else result

    def _shown(self, quantity: Quantity) -> Quantity:
        if (places := self.shown) is None or quantity.dims[:1] != ("time",):
            return quantity
        value, replicas, shifts, effective_samples = quantity.estimate
        own = value[places], replicas[:, places], {p: s[places] for p, s in shifts.items()}
        error = None if quantity.error is None else quantity.error[places]
        return quantity._replace(estimate=Estimate(*own, effective_samples), error=error)

    def _sample_attributes(self) -> dict[str, Any]:
        if not self.samples.task.solver.sampled:
            return {}
        count, is_local = len(self.samples.draws), self.samples.is_local
        effective = float(min(self.effective_samples, count))
        if count > 1 and (effective < min(_FEW_SAMPLES, _SMALL_SHARE * count) or effective < 1.1):
            warn_inaccurate(
                f"Few samples carry the result: the {count} samples count as {effective:.1f}"
                f"{' on the worst site' * is_local}, so it may be biased and its error bars too "
                "small.",
                f"Raise samples, or {_PLAIN_CALL}.{self._better_start()}",
            )
        return {"effective_samples": effective} | (
            {"weight_window": self.width} if is_local else {}
        )

    def _warn_of_trust(self, trust: dict[str, Array]) -> None:
        lost = [name for name, own in trust.items() if not own.all()]
        task, trusted = self.samples.task, all_of(trust)
        if not lost or not measures_errors(task.solver) or np.isnan(self.errors).all():
            return
        place: Any = np.unravel_index(np.argmin(trusted), trusted.shape)
        extent = "The result cannot be trusted:"
        if self.along == ("time",):
            times, [first] = self.coords["time"], place
            until = f"only up to time {times[first - 1]:g}" if first else "at none of its times"
            extent = f"The result can be trusted {until}: at time {times[first]:g}"
        elif self.along:
            betas = np.where(trusted.T, np.inf, np.abs(np.asarray(self.coords["beta"]))).T
            place = np.unravel_index(np.argmin(betas), betas.shape)
            extent = f"The result can be trusted only at some β: at |β| = {betas[place]:g}"
        failing = [name for name in lost if not trust[name][place]]
        reason, advice = self._reason(place, failing, trusted)
        if reason or (self.is_sound and self._is_measured):
            only = f" Only {', '.join(lost)} lost trust." * (len(lost) < len(trust))
            held = _WITHHELD * bool(not reason or self._beyond_belief().any())
            reason = reason or _UNKNOWN.format(", ".join(failing))
            warn_inaccurate(f"{extent} {reason}{only}{held}", advice)

    def _reason(self, place: Any, failing: list[str], trusted: Array) -> tuple[str, str]:
        """Why a place is not trusted, and what would help. Empty if its errors are unknown."""
        solver, error, leading = self.samples.task.solver, self.errors[place], len(self.along)
        name = max(failing, key=lambda each: self.quantities[each].share(leading)[place])
        worst = self.quantities[name]
        share, sizes = worst.share(leading)[place], worst.parts(leading)
        limit = solver.resolution.error_limit if worst.signal else solver.allowed_error
        if share >= TRUSTED_SHARE and error <= solver.resolution.error_limit:
            finding = f"the systematic uncertainty of {name} is {share:.0%} of its signal"
        elif error > (limit := min(limit, solver.resolution.error_limit)):
            finding = "truncation_error is {}, above the allowed {}".format(*_apart(error, limit))
            sizes = {part: sizes[part] for part in ("truncation", "ring") if part in sizes}
        else:
            return "", "Raise max_bond."
        part = max(sizes, key=lambda each: sizes[each][place], default="truncation")
        return f"{finding}.", self._advice(part, trusted)

    def _advice(self, part: str, trusted: Array) -> str:
        task = self.samples.task
        if part == "trotter":
            return "The Trotter steps cause most of it. Lower dt, or give accuracy."
        if part == "couplings":
            return "The fit of the long-range couplings causes most of it. Lower tolerance."
        if part == "ring":
            is_free = task.solver.resolution.repeats > 1
            remedy = "which costs nothing here" if is_free else f"or {_PLAIN_CALL}"
            return f"What wraps round the ring causes most of it. Raise sites, {remedy}."
        if part == "transient":
            return "Most of it is still changing. Raise max_bond if it only jitters, or max_time."
        if part == "other":
            return "The study's own approximations cause most of it."
        if not self._fills_bond(trusted):
            return "Lower cutoff: the bond is not full."
        if not isinstance(solver := task.solver, MPSSolver):
            return f"Raise max_bond to go further, or {_PLAIN_CALL}."
        start = suited_start(solver, task)
        lower = f" or lower initial_bond to {start}" * (start < solver.initial_bond)
        return f"Raise max_bond{lower} to go further, or {_PLAIN_CALL}."

    def _warn_of_noise(self, trusted: Array) -> None:
        if (count := len(self.samples.draws)) < 2:
            return
        shown = trusted if trusted.any() else np.ones_like(trusted)
        needed = {
            name: samples_to_show(each.departure[shown], each.estimate.error[shown], count)
            for name, each in self.quantities.items()
            if each.signal and each.departure is not None
        }
        if lost := {name: count for name, count in needed.items() if count}:
            warn_inaccurate(
                f"The signal of {' and of '.join(lost)} is lost in sampling noise, so its curve "
                "shows noise.",
                f"It takes about {max(lost.values()):,} samples or more to show it. "
                f"Or {_PLAIN_CALL}.{self._better_start()}",
            )

    def _better_start(self) -> str:
        """A sentence on what lowers the noise at no cost, with a space before it, or nothing."""
        task = self.samples.task
        if not isinstance(solver := task.solver, MPSSolver):
            return ""
        gain = (start := suited_start(solver, task)) / solver.initial_bond
        advice = f" initial_bond={start} suits this job, and has about 1/{gain:.2g} of the noise."
        return advice * (gain >= _GAIN_WORTH_TELLING)

    def _fills_bond(self, trusted: Array) -> bool:
        """By the time at which trust ends."""
        full = self.samples.fills_bond
        if self.along == ("time",) and not trusted.all():
            full = full[: np.argmin(trusted) + 1]
        return bool(full.any())


def _apart(first: float, second: float) -> list[str]:
    """Two numbers, with as many digits as it takes to tell them apart."""
    texts = ([f"{each:.{digits}g}" for each in (first, second)] for digits in range(2, 18))
    return next(pair for pair in texts if pair[0] != pair[1])
