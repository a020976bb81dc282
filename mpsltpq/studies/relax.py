"""A state followed through time: `relax`, `prepare`, and what other studies build on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from mpsltpq.studies.shared import exchange

from ..arrays import PROFILE, Array, Arrays, Grid, Potentials, Profile, Result
from ..checks import flag, with_betas
from ..equilibrium.gibbs import LocalGibbs, rounded_target
from ..errors import InputError
from ..methods.catalogue import solver_for
from ..methods.interface import Method, Solver
from ..methods.mps.solver import MPSSolver
from ..model.chain import Chain, system_of
from ..model.circuit import Circuit
from ..model.local import LocalOperator
from ..model.patches import responding
from ..model.protocols.baths import Bath, HeatBath
from ..model.protocols.dissipation import fastest_rate
from ..model.protocols.drive import Drive
from ..model.protocols.dynamics import Dynamics
from ..records.attributes import charges_in
from ..records.energyless import is_of_energy
from ..records.text import relaxation_summary
from ..running.plan import Plan
from ..running.samples import Samples, judged_stops, window_for, windowed
from ..running.sampling import Options, Sampling, checked_options, checked_solver
from ..running.state import State
from ..running.tasks import checked_seed, sample_generator
from ..tensor.trotter import fine_times
from ..uncertainty.constants import TRUSTED_SHARE
from ..uncertainty.estimate import Estimate, combine
from ..uncertainty.trust import Quantity
from ..uncertainty.variants import variants
from ..uncertainty.windows import Window
from .shared.door import study
from .shared.findings import Findings
from .shared.histories import History, mean_fields
from .shared.inputs import (
    Observables,
    Start,
    checked_horizon,
    checked_observables,
    checked_protocol,
    checked_start,
    checked_times,
    protocol_settings,
)
from .shared.shortening import Shortening
from .shared.twins import Means, Paired, likely_signal, twin_for


class Relaxation:
    """`fields` are those of the user's chain, which prepares the state. What else happens to it is
    in the solver's dynamics, which are empty for a profile that relaxes by itself.
    """

    def __init__(
        self,
        sampling: Sampling,
        fields: Array,
        times: object,
        paired: object = False,
        observables: Mapping[str, list[LocalOperator]] = {},
        **history: Any,
    ) -> None:
        self._solver, self._prepared = sampling.solver, sampling.system
        self._times = times = checked_times(sampling.solver.system, times)
        paired = self._solver.paired_by_default if paired is None else flag("paired", paired)
        solver, drive = self._solver, self._solver.dynamics.drive
        self._is_plain = solver.system is sampling.system
        self.aims = [*solver.conserved.names, *solver.conserved.current_names]
        self._names = [*self.aims, *observables]
        if not solver.energy.exists:
            self.aims = [name for name in self.aims if not is_of_energy(name)] or [*observables]
        if not self.aims:
            raise InputError(
                "The circuit has no charges, so nothing is measured. Give observables."
            )
        exchange.require_free_names(solver, self._names)
        if drive:  # the work is summed from a reading at each step
            times = fine_times(times, getattr(solver.method, "dt", 0.0), exchange.FEWEST_READINGS)
        further = {**observables, **exchange.source_operators(solver.system)}
        history |= {"local": sampling.weighs_locally, "clock": "fine_time" if drive else "time"}
        self.own = History(history.pop("name", "relax"), solver, fields, times, further, **history)
        self._twin = twin_for(self.own, sampling.system, sampling.progress) if paired else None
        self.tasks = self._twin.tasks if self._twin else {"": self.own}
        self.arguments = sampling.system.conserved.keywords(fields)
        self.arguments |= {"times": self._times, "paired": bool(self._twin)}

    def findings(self, *samples: Samples) -> tuple[Findings, Estimate]:
        """With the densities at time 0."""
        own, solver, twin = self.own, self._solver, self._twin
        judged = samples if twin and twin.shares_window else samples[:1]
        window = window_for(samples[0], self._times[-1], partial(self._to_judge, judged))
        plain = [
            Paired(windowed(each, window, task.means), each.truncation_error)
            for task, each in zip(self.tasks.values(), samples, strict=True)
        ]
        found = twin.paired(plain[0], plain[-1]) if twin else plain[0]
        means, asked = dict(found.means), np.searchsorted(own.times, self._times)
        if solver.sampled and solver.dynamics.jumps:
            for name in own.names:
                means[name] = means[name].shifted({"jumps": self._unseen(samples[0][name])})
        if drive := solver.dynamics.drive:
            means |= exchange.work_and_power(own.times, means, drive)

        quantities = self._quantities(means, found.level)
        quantities["log_z"] = Quantity(means["log_z"], ())
        quantities |= (
            exchange.inflow_quantities(means, solver.system) if solver.dynamics.baths else {}
        )
        variables: dict[Any, Any] = {**found.variables}
        variables |= samples[-1].dataset("twin_") if twin else {}
        worth = own.first_densities(plain[0].means).worth
        how: dict[str, Any] = {"shown": asked, "attrs": dict(found.attrs), "variables": variables}
        how |= {"worth": worth, "width": window.width}
        coords, first = self._coordinates(), own.first_densities(means)
        return Findings(samples[0], quantities, found.errors, coords, **how), first

    def _to_judge(self, samples: Sequence[Samples], window: Window) -> list[Estimate]:
        """What a window is chosen by."""
        stops = judged_stops(len(self.own.times))
        few = (each.values | {n: each[n][:, stops] for n in each.task.readings} for each in samples)
        own, *twin = (self.own.means(window, values) for values in few)
        return [
            combine(np.subtract, own[n], twin[0][n]) if twin else own[n] for n in self.own.names
        ]

    def _unseen(self, values: Array) -> Array:
        """What jumps may do that are too rare to have been drawn, and so leave no scatter.

        One jump can turn a value over, and fewer than one sample's share of them can be missed.
        """
        system = self._solver.system
        chance = fastest_rate(system.dynamics.jumps, system.sites) * self.own.times
        typical = np.sqrt(np.mean(values**2, axis=(0, 1)))
        return np.outer(np.minimum(chance, 1 / len(values)), typical)

    def _quantities(self, means: Means, known: Means | None) -> dict[str, Quantity]:
        own, solver, found = self.own, self._solver, {}
        watching, evolves = own.observables if self._is_plain else {}, bool(self._times[-1])
        moving = responding(self._prepared.conserved, own.fields, watching, evolves)
        drawn_on = ["work", "power"] * bool(solver.dynamics.drive)
        for name in [*self._names, *drawn_on]:
            # Rare jumps belong to the sampling error.
            error = np.hypot(means[name].error, means[name].shifts.get("jumps", 0))
            found[name] = Quantity(
                means[name], PROFILE, error=error, has_replicas=not self._is_plain
            )
        flows = dict.fromkeys([*solver.conserved.current_names, *drawn_on[:1]], 0.0)
        for name, level in (self._levels(means, known) | flows).items():
            responds = name in moving and (self._is_plain or evolves)
            responds |= not self._is_plain and moves(means[name], level, solver)
            found[name] = found[name].judged(level, responds)
        return found

    def _levels(self, means: Means, known: Means | None) -> dict[str, Any]:
        """A signal is the departure from equilibrium, or under a protocol that from the start."""
        if not self._is_plain:
            firsts = {n: means[f"first_{n}"].value for n in self._solver.conserved.names}
            return {name: means[name].value[0] for name in self._names} | firsts
        if not known and self.own.strength:
            return self._rough_levels(self.own.first_densities(means).value)
        return {name: (known or means)[name].value for name in self._names}

    def _rough_levels(self, first: Array) -> Arrays:
        """Just good enough to say how far the densities `first` are from them."""
        own, system, fields = self.own, self._solver.system, mean_fields(self.own.fields)
        signal, sites, found = likely_signal(own), np.arange(system.sites), {}
        if short := Shortening.of(system, fields, own.observables, 0.0):
            system, fields, sites = short.system(), fields[:, short.kept], short.stand_ins
            own = replace(own, observables=short.placed(own.observables))
        for _ in range(3):
            target = rounded_target(system.conserved, TRUSTED_SHARE / 3 * signal)
            if target not in found:
                found[target] = LocalGibbs(system, fields, target).first
            signal = system.conserved.as_energy(first - found[target].profiles[0][:, sites])
            if target < TRUSTED_SHARE * signal:
                break
        return {name: values[sites] for name, values in own.values_in(found[target]).items()}

    def _coordinates(self) -> dict[str, Any]:
        own, dynamics, before = self.own, self._solver.dynamics, self._prepared.conserved
        coords: dict[str, Any] = {"time": own.times, "site": np.arange(before.energy.sites)}
        if not dynamics.start:
            coords |= {name: ("site", row) for name, row in before.named(own.fields).items()}
        if dynamics.drive:
            coords |= exchange.drive_coordinates(dynamics.drive, self._times)
            coords |= {"fine_time": own.times} if self._solver.sampled else {}
        return coords | exchange.bath_coordinates(self._solver)


def moves(estimate: Estimate, level: Array | float, solver: Solver) -> bool:
    """Whether a value that has no noise is further from its level than the allowed error."""
    return not solver.sampled and bool(np.abs(estimate.value - level).max() > solver.allowed_error)


def _plot(run: Result) -> str:
    return "relaxation" if "energy" in run or charges_in(run) else "observables"


@study(main="energy", summary=relaxation_summary, plot=_plot, converges=True, takes_circuits=True)
def relax(
    chain: Chain | Circuit,
    beta: Start,
    times: Grid,
    *,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
    quench: Chain | Circuit | None = None,
    drive: Drive | Sequence[Drive] | None = None,
    baths: Sequence[Bath | HeatBath] | None = None,
    observables: Observables | None = None,
    paired: bool | None = None,
    last_time: float | None = None,
    **options: Unpack[Options],
) -> Plan:
    """Follow the energy, the chain's other charges and their currents from a local Gibbs state.

    Args:
        chain: The chain, or a `Circuit`, whose result has no energy.
        beta: The inverse temperature at time 0: one number, or one for each site. Or a state to
            start from: one of `lt.states`, a quimb MPS, a dense vector, or what `prepare` returned.
        times: When to measure, in increasing order from 0 or later.
        potentials: The chemical potential μ of each named charge, as a number or a profile.
        beta_potentials: βμ in place of μ, which also serves at infinite temperature.
        quench: Another chain, which evolves and measures the state that `chain` has prepared.
            Or a `Circuit`, which evolves it while `chain` goes on measuring it.
        drive: A term that changes in time. The result gains `work` and `power` on each site.
        baths: Lindblad baths. The result gains `inflow`, which is what each puts in per unit time.
            With them the default method is `Ensemble`.
        observables: Further Hermitian operators to follow, each a name with a word or terms.
        paired: Run each random state again, as a twin whose true mean is known, and subtract the
            noise that this shows. The default is True for `MPS`, and False for `Dense`.
            `Ensemble` pairs only a weak profile: it runs it amplified, beside its mirror image.
        last_time: `Ensemble` leaves out the stretches of a long chain that no signal reaches by
            this time. By default it is the last of `times`, or infinite if states are kept.

    Returns:
        Dataset: `energy` and `current` over (time, site) and `log_z`, each with its `_error`; the
            same for each charge, as `spin` and `spin_current`, and for each observable;
            `truncation_error` and `trusted` over time; and the values of each sample.

    >>> import mpsltpq as lt
    >>> run = lt.relax(lt.models.dm_ising(8), 1.5, [0, 1], method=lt.Dense(), samples=4, seed=1)
    >>> run["energy"].dims
    ('time', 'site')
    """
    system = system_of(chain)
    start, fields = checked_start(system, beta, potentials, beta_potentials)
    evolving = checked_protocol(system, start, times, quench, drive, baths)
    sampling = checked_options(chain, options, evolving=evolving)
    further = checked_observables(evolving, observables)
    horizon = _horizon(last_time, times := checked_times(evolving, times), sampling)
    is_free = evolving is system and options.get("accuracy") is None
    if is_free and isinstance(sampling.solver, MPSSolver):
        sampling = replace(sampling, solver=sampling.solver.suited_to(fields, times))
    may_shorten = evolving is system and not sampling.solver.is_pure
    short = Shortening.of(system, fields, further, horizon) if may_shorten else None
    if short:
        solver = solver_for(sampling.solver.method, short.system())
        own = replace(sampling, system=solver.system, solver=solver)
        further = short.placed(further)
        relaxation = Relaxation(own, fields[:, short.kept], times, paired, further)
        relaxation.arguments |= system.conserved.keywords(fields) | {"last_time": horizon}
        sampling = replace(sampling, solver=solver)
    else:
        relaxation = Relaxation(sampling, fields, times, paired, further)
    arguments = relaxation.arguments | protocol_settings(evolving, quench)
    arguments |= {"observables": observables} if further else {}
    aims = relaxation.aims
    targets = [*aims, *further, "log_z", *["work"] * (drive is not None)]

    def summarise(*samples: Samples) -> Result:
        findings, _ = relaxation.findings(*samples)
        return (short.restored(findings) if short else findings).result()

    return Plan(sampling, arguments, relaxation.tasks, summarise, targets, aims, main=aims[0])


def _horizon(last_time: float | None, times: Array, sampling: Sampling) -> float:
    keeps_states = sampling.checkpoint and sampling.checkpoint.keep_states
    if last_time == math.inf or (last_time is None and keeps_states):
        return math.inf
    return checked_horizon(sampling.system, last_time, times)


def prepare(
    chain: Chain | Circuit,
    beta: Start | None = None,
    *,
    temperature: Profile | None = None,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
    method: Method | None = None,
    seed: int | None = None,
) -> State:
    """Prepare the state exp(−K/2)|random⟩, or exp(−K) for `Ensemble`.

    K = Σ β(n) [h(n) − Σ μ(n) q(n)], where the inner sum is over the chain's charges.

    Args:
        chain: The chain.
        beta: The inverse temperature: one number, or one for each site. Or a state of your own, as
            for `relax`.
        temperature: Its inverse takes the place of `beta`.
        potentials: The chemical potential μ of each named charge, as a number or a profile.
        beta_potentials: βμ in place of μ, which also serves at infinite temperature.
        method: `MPS()` by default.
        seed: With the same seed, this is sample 0 of `relax`. By default a fresh one is drawn.

    >>> import mpsltpq as lt
    >>> state = lt.prepare(lt.Chain(4, {"Z": 1}), 0.5, method=lt.Ensemble())
    >>> state.evolve(2.5).energy().round(4)
    array([-0.4621, -0.4621, -0.4621, -0.4621])
    """
    beta = with_betas({"beta": beta, "temperature": temperature})["beta"]
    if beta is None:
        raise InputError("prepare needs beta, or temperature.")
    own, fields = checked_start(system := system_of(chain), beta, potentials, beta_potentials)
    solver = checked_solver(system.under(Dynamics(own)) if own else system, method)
    # The `truncation_error` of a density operator takes its run at half the bond.
    rough = [v.solver for v in variants(solver) if v.name == "rough" and not solver.is_pure]
    starts = [s.start(sample_generator(checked_seed(seed), 0)) for s in (solver, *rough) if s]
    states = [each if own else each.cooled(fields) for each in starts]
    states[0].require_sound()
    return State(*states)
