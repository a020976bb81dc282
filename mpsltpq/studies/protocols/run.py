"""The tasks and the result of `relax`, when something happens to the chain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...estimates import pairing
from ...estimates.jackknife import Estimate, combine
from ...estimates.variables import with_error, with_replicas
from ...estimates.windows import Window
from ...methods.catalogue import solver_for
from ...methods.dense.settings import Dense
from ...methods.ensemble.equilibrium import target_for
from ...methods.protocol import Solver, SolverState
from ...methods.time_step import cooling_step
from ...methods.train_settings import TrainMethod
from ...model.local import LocalOperator
from ...model.operands import operand_from
from ...model.protocols.dissipation import fastest_rate
from ...model.protocols.dynamics import PLAIN
from ...model.response import responding
from ...running.samples import Samples
from ...running.sampling import Sampling
from ...running.tasks import States, Task
from ...tensor.trotter import fine_times
from ..shared.histories import History
from ..shared.history_means import means_of, to_judge
from ..shared.known_means import known_means
from ..shared.trust import Trust, Watched, watched
from ..shared.weighting import mean_truncation_error, sample_attributes, window_for, windowed
from .sources import FEWEST_READINGS, HEATING, site_inflows, source_operators, summed, work_done

if TYPE_CHECKING:
    import xarray as xr

_PROFILE = ("time", "site")
_OF_DRIVE, _OF_BATHS = ("work", "power", "drive_amplitude"), ("inflow", "site_inflow", "bath")


@dataclass(eq=False)
class _Started(History):
    """A state of one's own is taken as it is."""

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        firsts = dict(zip(self.firsts, start.profiles[0], strict=True))
        return {"log_z": 0.0} | firsts, (start,)


class ProtocolRun:
    """`fields` are those of the user's chain, which prepares the state.

    The twin of a paired run is left alone: it evolves at the mean fields under that chain, so its
    mean stays known. It is read with the very operators that the true history is.
    """

    def __init__(
        self,
        sampling: Sampling,
        fields: Array,
        times: Array,
        observables: dict[str, list[LocalOperator]],
        paired: bool,
    ) -> None:
        solver, dynamics = sampling.solver, sampling.solver.dynamics
        self._sampling, self._times = sampling, times
        self._profiles = [*solver.conserved.names, *solver.conserved.current_names, *observables]
        require_free_names(solver, self._profiles)
        spacing = getattr(solver.method, "dt", 0.0)
        grid = fine_times(times, spacing, FEWEST_READINGS) if dynamics.drive else times
        further = observables | source_operators(solver.system)
        kind = _Started if dynamics.start else History
        self.own = kind("relax", solver, fields, grid, further, local=sampling.weighs_locally)
        self.paired = paired and solver.sampled and not dynamics.start
        self.tasks: dict[str, Task] = {"": self.own}
        if self.paired:
            self._twin = self.tasks["twin_"] = self._left_alone()
        for task in self.tasks.values() if dynamics.drive else ():
            task.grid = {"fine_time": len(grid)}

    def _left_alone(self) -> History:
        own, system, method = self.own, self.own.solver.system, self.own.solver.method
        if isinstance(method, TrainMethod):
            step = cooling_step(system, own.solver.step, method.order, method.tolerance)
            method = replace(method, dt=step)
        elif system.dynamics.drive:
            method = Dense()
        solver = solver_for(method, self._sampling.system.under(PLAIN, system.energy.span))
        named = [*system.conserved.names, *system.conserved.current_names]
        operators = {name: summed(operand_from(name, name, system).parts, system) for name in named}
        operators = {f"_{name}": each for name, each in (operators | dict(own.observables)).items()}
        uniform = own.fields.mean(axis=1, keepdims=True) + 0 * own.fields
        return History("twin", solver, uniform, own.times, operators, local=own.local)

    def result(self, own: Samples, twin: Samples | None = None) -> "xr.Dataset":
        import xarray as xr  # slow to import, and workers never need it

        solver, asked = self.own.solver, np.searchsorted(self.own.times, self._times)
        window = window_for(own, self._times[-1], partial(to_judge, self.own, [own]))
        estimates = windowed(own, window, partial(means_of, self.own))
        attrs = sample_attributes(own, estimates[self.own.firsts[0]].worth, window.width)
        errors, details = mean_truncation_error(own), own.dataset()
        if twin:
            estimates, errors, strength = self._with_twin(estimates, errors, twin, window)
            attrs |= {"pairing_strength": strength, "twin_beta": self._twin.fields[0, 0]}
            details = details.assign(twin.dataset("twin_"))
        if solver.sampled and solver.dynamics.jumps:
            estimates |= {
                n: estimates[n].shifted({"jumps": self._unseen(own[n])}) for n in self.own.names
            }
        found = {name: estimates[name] for name in self._profiles} | self._of_drive(estimates)
        found = {name: combine(lambda v: v[asked], each) for name, each in found.items()}
        trust = Trust(own, errors[asked], self._watched(found, estimates), self._times)
        trust.warn()

        variables = with_error("log_z", (), estimates["log_z"], solver.sampled)
        for name, estimate in found.items():
            variables |= with_replicas(name, _PROFILE, estimate, solver.sampled)
            if "jumps" in estimate.shifts:
                variables[f"{name}_error"] = (
                    _PROFILE,
                    np.hypot(estimate.error, estimate.shifts["jumps"]),
                )
        if solver.dynamics.baths:
            flows = combine(lambda v: v[asked], site_inflows(estimates, solver.system))
            variables |= inflow_variables(flows, ("time",), solver.sampled)
        variables |= {
            "truncation_error": ("time", trust.errors),
            "trusted": ("time", trust.trusted),
        }
        return xr.Dataset(variables, self._coordinates(), attrs | trust.attrs).assign(details)

    def _with_twin(
        self, plain: dict[str, Estimate], errors: Array, samples: Samples, window: Window
    ) -> tuple[dict[str, Estimate], Array, float]:
        task, conserved = self._twin, self.own.solver.conserved
        twins = windowed(samples, window, partial(means_of, task))
        target = target_for(task.solver.conserved, task.solver.allowed_error)
        known, known_error = known_means(task, task.fields, None, target, self._sampling.progress)
        names = [*conserved.names, *conserved.current_names]
        strengths = pairing.local_strengths(
            [plain[n] for n in names], [twins[f"_{n}"] for n in names], conserved.energy.cyclic
        )
        found = plain | {
            n: pairing.paired(plain[n], twins[f"_{n}"], known[f"_{n}"], strengths)
            for n in self.own.names
        }
        logs = plain["log_z"], twins["log_z"], known["log_z"]
        found["log_z"] = pairing.paired(*logs, strengths[0].mean())
        most = strengths.max(axis=1)
        errors = np.maximum(errors, most * mean_truncation_error(samples)) + most * known_error
        return found, errors, float(strengths.mean())

    def _unseen(self, values: Array) -> Array:
        """What jumps may do that are too rare to have been drawn, and so leave no scatter.

        One jump can turn a value over, and fewer than one sample's share of them can be missed.
        """
        system = self.own.solver.system
        chance = fastest_rate(system.dynamics.jumps, system.sites) * self.own.times
        typical = np.sqrt(np.mean(values**2, axis=(0, 1)))
        return np.outer(np.minimum(chance, 1 / len(values)), typical)

    def _of_drive(self, estimates: dict[str, Estimate]) -> dict[str, Estimate]:
        solver, grid = self.own.solver, self.own.times
        if not (drive := solver.dynamics.drive):
            return {}
        amplitudes = drive.amplitude.curve(grid)[:, None]
        return {
            "work": work_done(grid, estimates[HEATING], drive.amplitude),
            "power": combine(lambda heating: amplitudes * heating, estimates[HEATING]),
        }

    def _watched(
        self, found: dict[str, Estimate], estimates: dict[str, Estimate]
    ) -> dict[str, Watched]:
        """The signal of a density or an observable is its largest change in the run."""
        solver, before = self.own.solver, self._sampling.system.conserved
        moving = set() if solver.dynamics.start else responding(before, self.own.fields, {}, True)
        held = {}
        for name in [*self._profiles, *(["work"] if "work" in found else [])]:
            is_flow = name == "work" or name in solver.conserved.current_names
            first = estimates.get(f"first_{name}")
            level = 0.0 if is_flow else found[name].value[0] if first is None else first.value
            responds = moves(found[name], level, solver) or (name in moving and self._times[-1] > 0)
            held[name] = watched(found[name], _PROFILE, level, responds, solver.sampled)
        return held

    def _coordinates(self) -> dict[str, Any]:
        dynamics, before = self.own.solver.dynamics, self._sampling.system.conserved
        coords: dict[str, Any] = {"time": self._times, "site": np.arange(before.energy.sites)}
        if not dynamics.start:
            coords |= {name: ("site", row) for name, row in before.named(self.own.fields).items()}
        if dynamics.drive:
            coords["drive_amplitude"] = ("time", dynamics.drive.amplitude.curve(self._times))
            coords |= {"fine_time": self.own.times} if self.own.solver.sampled else {}
        return coords | bath_coordinates(self.own.solver)


def moves(estimate: Estimate, level: Array | float, solver: Solver) -> bool:
    """Whether a value that has no noise is further from its level than the allowed error."""
    return not solver.sampled and bool(np.abs(estimate.value - level).max() > solver.allowed_error)


def require_free_names(solver: Solver, names: list[str], also: Sequence[str] = ()) -> None:
    dynamics = solver.dynamics
    for name in set(names) & {
        *_OF_DRIVE * bool(dynamics.drive),
        *_OF_BATHS * bool(dynamics.baths),
        *also,
    }:
        raise InputError(f"This result uses the name {name!r} already. Choose another.")


def inflow_variables(flows: Estimate, leading: tuple[str, ...], sampled: bool) -> dict[str, Any]:
    """From values over (..., bath, charge, site)."""
    by_bath, by_site = (combine(partial(np.sum, axis=axis), flows) for axis in (-1, -3))
    variables = with_error("inflow", (*leading, "bath", "charge"), by_bath, sampled)
    return variables | with_error("site_inflow", (*leading, "charge", "site"), by_site, sampled)


def bath_coordinates(solver: Solver) -> dict[str, Any]:
    count = len(solver.dynamics.baths)
    return {"bath": np.arange(count), "charge": solver.conserved.names} if count else {}
