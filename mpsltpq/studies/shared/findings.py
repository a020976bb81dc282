"""From what a study has found to its result: values, uncertainties, trust, and the warnings."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array, Result
from ...errors import warn_inaccurate
from ...methods.mps.solver import MPSSolver
from ...running.samples import Samples
from ...uncertainty.estimate import Estimate, samples_to_show
from ...uncertainty.trust import Quantity, all_of, trust_in, variables_of
from ...uncertainty.variables import signal_attribute

# Below this many effective samples, and this share of all samples, error bars are too small.
_FEW_SAMPLES, _SMALL_SHARE = 8, 0.3
_GAIN_WORTH_TELLING = 1.5


@dataclass
class Findings:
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
    worth: float = math.inf
    width: int = 0
    is_sound: bool = True  # false if the study knows of a fault that no uncertainty shows

    @property
    def trust(self) -> dict[str, Array]:
        sound = np.asarray(self.errors <= self.samples.task.solver.allowed_error) & self.is_sound
        return trust_in(self.quantities, sound, self.along == ("time",))

    def result(self, warns: bool = True) -> Result:
        import xarray as xr  # slow to import, and workers never need it

        blur = self.samples.blur
        self.quantities = {name: each.unblurred(blur) for name, each in self.quantities.items()}
        trust, coords = self.trust, self.coords
        trusted = all_of(trust)
        if warns:
            self._warn_of_trust(trusted)
            self._warn_of_noise(trusted)
        attrs: dict[str, Any] = {
            signal_attribute(name): self.quantities[name].signal for name in trust
        }
        attrs |= {"truncated_by": "max_bond" if self._fills_bond(trusted) else "cutoff"}
        variables = variables_of({name: self._shown(q) for name, q in self.quantities.items()})
        for name, values in {"truncation_error": self.errors, "trusted": trusted}.items():
            variables[name] = (self.along, values if self.shown is None else values[self.shown])
        if self.shown is not None:
            coords = coords | {"time": coords["time"][self.shown]}
        found = xr.Dataset(variables | self.variables, coords, self.attrs | attrs | self._worth())
        return found.assign(self.samples.dataset())

    def _shown(self, quantity: Quantity) -> Quantity:
        if (places := self.shown) is None or quantity.dims[:1] != ("time",):
            return quantity
        value, replicas, shifts, worth = quantity.estimate
        own = value[places], replicas[:, places], {p: s[places] for p, s in shifts.items()}
        error = None if quantity.error is None else quantity.error[places]
        return quantity._replace(estimate=Estimate(*own, worth), error=error)

    def _worth(self) -> dict[str, Any]:
        if not self.samples.task.solver.sampled:
            return {}
        count, is_local = len(self.samples.draws), self.samples.is_local
        worth = float(min(self.worth, count))
        if count > 1 and (worth < min(_FEW_SAMPLES, _SMALL_SHARE * count) or worth < 1.1):
            warn_inaccurate(
                f"Few samples carry the result: the {count} samples count as {worth:.1f}"
                f"{' on the worst site' * is_local}, so it may be biased and its error bars too "
                f"small. Raise samples, or use Ensemble.{self._better_start()}"
            )
        return {"effective_samples": worth} | ({"weight_window": self.width} if is_local else {})

    def _warn_of_trust(self, trusted: Array) -> None:
        if trusted.all() or np.isnan(self.errors).all():  # the user has switched errors off
            return
        place: Any = np.unravel_index(np.argmin(trusted), trusted.shape)
        extent = "The result cannot be trusted:"
        if self.along == ("time",):
            times, [first] = self.coords["time"], place
            until = f"only up to time {times[first - 1]:g}" if first else "at none of its times"
            extent = f"The result can be trusted {until}: at time {times[first]:g}"
        elif self.along:
            betas = np.where(trusted.T, np.inf, np.abs(self.coords["beta"])).T
            place = np.unravel_index(np.argmin(betas), betas.shape)
            extent = f"The result can be trusted only at some β: at |β| = {betas[place]:g}"
        warn_inaccurate(f"{extent} {self._reason(place, trusted)}")

    def _reason(self, place: Any, trusted: Array) -> str:
        """Why a place is not trusted, and the setting that would help."""
        allowed, error = self.samples.task.solver.allowed_error, float(self.errors[place])
        judged, leading = {n: self.quantities[n] for n in self.trust}, len(self.along)
        if error <= allowed:
            name = max(judged, key=lambda each: judged[each].share(leading)[place])
            share, sizes = judged[name].share(leading)[place], judged[name].parts(leading)
            finding = f"the systematic uncertainty of {name} is {share:.0%} of its signal"
        else:
            finding = f"truncation_error is {error:.2g}, above the allowed {allowed:.2g}"
            sizes = next(iter(judged.values())).parts(leading)
            sizes = {part: sizes[part] for part in ("truncation", "ring") if part in sizes}
        part = max(sizes, key=lambda each: sizes[each][place], default="truncation")
        return f"{finding}. {self._advice(part, trusted)}"

    def _advice(self, part: str, trusted: Array) -> str:
        task = self.samples.task
        if part == "trotter":
            return "The Trotter steps cause most of it. Lower dt, or give accuracy."
        if part == "ring":
            is_free = getattr(task.solver, "repeats", 1) > 1
            remedy = "which costs nothing here" if is_free else "or on a short ring try Dense"
            return f"What wraps round the ring causes most of it. Raise sites, {remedy}."
        if part == "transient":
            return "Most of it is still changing. Raise max_bond if it only jitters, or max_time."
        if part == "other":
            return "The study's own approximations cause most of it."
        if not self._fills_bond(trusted):
            return "Lower cutoff: the bond is not full."
        if not isinstance(solver := task.solver, MPSSolver):
            return "Raise max_bond to go further."
        start = solver.suited_start(task.betas, task.duration)
        lower = f" or lower initial_bond to {start}" * (start < solver.initial_bond)
        return f"Raise max_bond{lower} to go further{', or use Ensemble' * bool(self.along)}."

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
                f"shows noise. It takes about {max(lost.values()):,} samples or more to show it, "
                f"or use Ensemble, which has no noise.{self._better_start()}"
            )

    def _better_start(self) -> str:
        """A sentence on what lowers the noise at no cost, with a space before it, or nothing."""
        task = self.samples.task
        if not isinstance(solver := task.solver, MPSSolver):
            return ""
        gain = (start := solver.suited_start(task.betas, task.duration)) / solver.initial_bond
        advice = f" initial_bond={start} suits this job, and has about 1/{gain:.2g} of the noise."
        return advice * (gain >= _GAIN_WORTH_TELLING)

    def _fills_bond(self, trusted: Array) -> bool:
        """By the time at which trust ends."""
        full = self.samples.fills_bond
        if self.along == ("time",) and not trusted.all():
            full = full[: np.argmin(trusted) + 1]
        return bool(full.any())
