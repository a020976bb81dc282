"""A state followed through time: `relax`, `prepare`, and what other studies build on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import PAIRS, PROFILE, Array, Arrays, Grid, Potentials, Profile, Result
from ..checks import with_betas
from ..equilibrium.gibbs import LocalGibbs, rounded_target
from ..errors import InputError, warn_inaccurate
from ..methods.interface import Solver
from ..methods.memory import require_device
from ..methods.settings import Method
from ..model.chain import Chain, system_of
from ..model.circuit import Circuit
from ..model.local import LocalOperator
from ..model.patches import responding
from ..model.protocols.dissipation import fastest_rate
from ..model.protocols.dynamics import Dynamics
from ..paths import FilePath
from ..records.attributes import POPULATION, charges_in, correlators_in
from ..records.declaration import Declaration
from ..records.text import relaxation_summary
from ..running.loop import run
from ..running.plan import Plan
from ..running.request import Request, Shard, Targets
from ..running.resolve.solvers import method_for, resolve, solver_for
from ..running.resolve.steps import reading_times
from ..running.resolve.studies import follows_population, pairing_for
from ..running.samples import Samples, judged_stops, window_for, windowed
from ..running.sampling import Sampling
from ..running.state import State
from ..running.store import Checkpoint
from ..running.tasks import checked_seed, sample_generator
from ..uncertainty.constants import TRUSTED_SHARE
from ..uncertainty.convergence_runs import convergence_runs
from ..uncertainty.estimate import Estimate, combine
from ..uncertainty.trust import Quantity
from ..uncertainty.windows import Window
from .shared import exchange
from .shared.control_variates import Means, Paired, control_variate_for, likely_signal
from .shared.correlators import Pairs, checked_correlators
from .shared.declaring import strategy_for, study
from .shared.histories import History, mean_fields
from .shared.inputs import (
    Baths,
    Drives,
    Observables,
    Quench,
    Start,
    checked_observables,
    checked_protocol,
    checked_start,
    checked_times,
    protocol_settings,
    with_files_read,
)
from .shared.result_builder import ResultBuilder
from .shared.shortening import Shortening, horizon_for


class Relaxation:
    """`fields` are those of the user's chain, which prepares the state. What else happens to it is
    in the solver's dynamics, which are empty for a profile that relaxes by itself.
    """

    def __init__(
        self,
        request: Request,
        sampling: Sampling,
        fields: Array,
        observables: Mapping[str, list[LocalOperator]] = {},
        **history: Any,
    ) -> None:
        solver, drive = sampling.solver, sampling.solver.dynamics.drive
        self._solver, self._prepared = solver, sampling.system
        self._times = times = checked_times(solver.system, request["times"])
        self._is_plain = solver.system is sampling.system
        conserved = [*solver.conserved.names, *solver.conserved.current_names]
        self._names = [*conserved, *observables]
        self.aims = [*self._names, *(each.name for each in history.get("correlators", ()))]
        if not self.aims:
            raise InputError(
                "The circuit has no charges, so nothing is measured. Give observables."
            )
        exchange.require_free_names(solver, self.aims)
        readings = request.saved_choice("readings") or "while_driven"
        if drive:  # the work is summed from a reading at each step
            skips_idle = readings == "while_driven"
            times = reading_times(solver, times, exchange.FEWEST_READINGS, skips_idle)
        further = {**observables, **exchange.source_operators(solver.system)}
        history |= {"local": sampling.weighs_locally, "clock": "fine_time" if drive else "time"}
        self.own = History(history.pop("name", "relax"), solver, fields, times, further, **history)
        pairing = pairing_for(request, solver, fields, self._is_plain)
        self._control = control_variate_for(pairing, self.own, sampling.system, request["progress"])
        self.choices: dict[str, Any] = {"pairing": pairing.kind, "readings": readings}
        self.tasks = self._control.tasks if self._control else {"": self.own}
        self.arguments = sampling.system.conserved.keywords(fields)
        self.arguments |= {"times": self._times, "paired": bool(self._control)}

    def builder(self, *samples: Samples) -> tuple[ResultBuilder, Estimate]:
        """With the densities at time 0."""
        own, solver, control = self.own, self._solver, self._control
        judged = samples if control and control.shares_window else samples[:1]
        window = window_for(samples[0], self._times[-1], partial(self._to_judge, judged))
        plain = [
            Paired(windowed(each, window, task.means), each.truncation_error)
            for task, each in zip(self.tasks.values(), samples, strict=True)
        ]
        found = control.paired(plain[0], plain[-1]) if control else plain[0]
        means, asked = dict(found.means), np.searchsorted(own.times, self._times)
        if solver.sampled and solver.dynamics.jumps:
            for name in own.names:
                means[name] = means[name].shifted({"jumps": self._unseen(samples[0][name])})
        if drive := solver.dynamics.drive:
            means |= exchange.work_and_power(own.times, means, drive)

        quantities = self._quantities(means, found.level)
        quantities["log_z"] = Quantity(means["log_z"], ())
        for name, each in windowed(samples[0], window, own.correlated).items():
            quantities[name] = self._between_sites(each, samples[0][name])
        quantities |= (
            exchange.inflow_quantities(means, solver.system) if exchange.has_inflow(solver) else {}
        )
        variables: dict[Any, Any] = {**found.variables}
        variables |= samples[-1].dataset("twin_") if control else {}
        effective_samples = own.first_densities(plain[0].means).effective_samples
        how: dict[str, Any] = {"shown": asked, "attrs": dict(found.attrs), "variables": variables}
        how |= {"effective_samples": effective_samples, "width": window.width}
        coords, first = self._coordinates(), own.first_densities(means)
        return ResultBuilder(samples[0], quantities, found.errors, coords, **how), first

    def _between_sites(self, correlator: Estimate, values: Array) -> Quantity:
        """Its signal lies off the diagonal, where it is far smaller than a site's own variance."""
        solver, apart = self._solver, ~np.eye(self._solver.system.sites, dtype=bool)
        if solver.sampled and solver.dynamics.jumps:
            correlator = correlator.shifted({"jumps": self._unseen(values)})
        error = np.hypot(correlator.error, correlator.shifts.get("jumps", 0))
        responds = moves(combine(partial(np.multiply, apart), correlator), 0.0, solver)
        return Quantity(correlator, PAIRS, counts=apart, error=error).judged(responds=responds)

    def _to_judge(self, samples: Sequence[Samples], window: Window) -> list[Estimate]:
        """What a window is chosen by."""
        stops = judged_stops(len(self.own.times))
        few = (each.values | {n: each[n][:, stops] for n in each.task.readings} for each in samples)
        own, *control = (self.own.means(window, values) for values in few)
        return [
            combine(np.subtract, own[n], control[0][n]) if control else own[n]
            for n in self.own.names
        ]

    def _unseen(self, values: Array) -> Array:
        """What jumps may do that are too rare to have been drawn, and so leave no scatter.

        One jump can turn a value over, and fewer than one sample's share of them can be missed.
        """
        system = self._solver.system
        chance = fastest_rate(system.dynamics.jumps, system.sites) * self.own.times
        typical = np.sqrt(np.mean(np.abs(values) ** 2, axis=(0, 1)))
        return np.multiply.outer(np.minimum(chance, 1 / len(values)), typical)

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
        coords |= {"other_site": coords["site"]} if own.correlators else {}
        if not dynamics.start:
            coords |= {name: ("site", row) for name, row in before.named(own.fields).items()}
        if dynamics.drive:
            coords |= exchange.drive_coordinates(dynamics.drive, self._times)
            coords |= {"fine_time": own.times} if self._solver.sampled else {}
        return coords | exchange.bath_coordinates(self._solver)


def moves(estimate: Estimate, level: Array | float, solver: Solver) -> bool:
    """Whether a value that has no noise is further from its level than the allowed error."""
    return not solver.sampled and bool(np.abs(estimate.value - level).max() > solver.allowed_error)


def _plot(result: Result) -> str:
    if correlators_in(result):
        return "correlators"
    return "relaxation" if "energy" in result or charges_in(result) else "observables"


def _plan(request: Request) -> Plan:
    system, quench = system_of(request["chain"]), request["quench"]
    start, fields = checked_start(system, request["beta"], *request.potentials)
    protocol = request["times"], quench, request["drive"], request["baths"]
    evolving = checked_protocol(system, start, *protocol)
    times = checked_times(evolving, request["times"])
    observables = checked_observables(evolving, request["observables"])
    asked = {key: request[key] for key in ("observables", "correlators") if request[key]}
    is_free = POPULATION not in [*observables, *evolving.conserved.names]
    counts_atoms = is_free and follows_population(request, evolving)
    observables |= {POPULATION: evolving.observable("n")} if counts_atoms else {}
    taken = [*evolving.conserved.names, *observables]
    correlators = checked_correlators(evolving, request["correlators"], len(times), taken)
    is_plain = evolving is system
    sampling = resolve(request, evolving=evolving, profile=(fields, times) if is_plain else None)

    horizon, short = horizon_for(request, system, times), None
    if is_plain and not (sampling.solver.is_pure or correlators):
        short = Shortening.of(system, fields, observables, horizon)
    if short:
        kept = fields[:, short.kept]
        solver = solver_for(
            sampling.solver.method, short.system(), request=request, profile=(kept, times)
        )
        sampling = replace(sampling, solver=solver)
        simulated = replace(sampling, system=solver.system)
        relaxation = Relaxation(request, simulated, kept, short.placed(observables))
        relaxation.arguments |= system.conserved.keywords(fields) | {"last_time": horizon}
        relaxation.choices["simulated_sites"] = len(short.kept)
    else:
        relaxation = Relaxation(request, sampling, fields, observables, correlators=correlators)
    relaxation.choices[POPULATION] = "followed" if counts_atoms else "none"

    def summarise(*samples: Samples) -> Result:
        builder, _ = relaxation.builder(*samples)
        return (short.restored(builder) if short else builder).result()

    arguments = relaxation.arguments | protocol_settings(evolving, quench) | asked
    aims = relaxation.aims
    targets = [*aims, "log_z", *(["work"] if evolving.dynamics.drive else [])]
    tasks, choices = relaxation.tasks, relaxation.choices
    return Plan(request, sampling, arguments, tasks, summarise, targets, aims, choices)


@study(
    Declaration(
        main="energy",
        summary=relaxation_summary,
        plot=_plot,
        converges=True,
        takes_circuits=True,
        plan=_plan,
    )
)
def relax(
    chain: Chain | Circuit,
    beta: Start | None = None,
    times: Grid | None = None,
    *,
    temperature: Profile | None = None,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
    quench: Quench | None = None,
    drive: Drives | None = None,
    baths: Baths | None = None,
    observables: Observables | None = None,
    correlators: Pairs | None = None,
    paired: bool | None = None,
    last_time: float | None = None,
    method: Method | None = None,
    samples: int | None = None,
    seed: int | None = None,
    weights: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | Checkpoint | None = None,
    executor: Executor | None = None,
    shard: Shard | None = None,
    target_error: Targets | None = None,
    max_samples: int | None = None,
    accuracy: float | None = None,
    time_limit: float | None = None,
) -> Result:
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
        baths: Lindblad baths. A chain's result gains `inflow`: what each puts in per unit time.
        observables: Further Hermitian operators to follow, each a name with a word or terms.
        correlators: Each is a name with two operators on one site, as in `{"nn": ("n", "n")}`.
            The result gains ⟨A(i) B(j)⟩ − ⟨A(i)⟩⟨B(j)⟩ over (time, site, other_site).
        paired: Run each random state again, as a control variate whose true mean is known, and
            subtract the noise that this shows. The default is True for `MPS`, and False for
            `Dense`.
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
    return run(strategy_for(relax, locals()))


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
    given = {"beta": beta, "temperature": temperature}
    given = with_betas(
        with_files_read(given | {"potentials": potentials, "beta_potentials": beta_potentials})
    )
    if given["beta"] is None:
        raise InputError("prepare needs beta, or temperature.")
    system = system_of(chain)
    own, fields = checked_start(system, **given)
    system = system.under(Dynamics(own)) if own else system
    solver = solver_for(method_for(method, system), system)
    require_device(solver.backend, solver.memory)
    if solver.doubt:
        warn_inaccurate(solver.doubt)
    # The `truncation_error` of a density operator takes its run at half the bond.
    rough = [v.solver for v in convergence_runs(solver) if v.name == "rough" and not solver.is_pure]
    starts = [s.start(sample_generator(checked_seed(seed), 0)) for s in (solver, *rough) if s]
    states = [each if own else each.cooled(fields) for each in starts]
    states[0].require_sound()
    return State(*states)
