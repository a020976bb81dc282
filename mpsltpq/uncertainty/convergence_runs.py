"""The further runs whose gaps from a result measure its errors.

A run is a task, a resolution and a random draw. A convergence run repeats it with one thing made
worse:

    the run itself ──half the bond──> rough ──longer steps──> coarse
                                           └──the error of a fit of couplings, amplified──> loose

A density operator whose bond has little room beside its protected states is cramped. A smaller
bond would lack the very operators that it lacks, and agree with it. So its rough run has more room
instead, and the others start from the run itself.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Arrays
from ..methods.interface import Purpose, Resolution, Solver, SolverState
from ..model.system import light_cone
from ..tensor.trotter import coarse_gain
from . import constants
from .windows import is_site_weight

# No name that a user gives begins with an underscore.
DENSITIES, FILLS_BOND = "_densities", "_fills_bond"
WATCHED = ("truncation_error", DENSITIES)  # the readings that `losses` gives
# Steps are so much longer where they must stay even. Three of them become two.
LONGER_STEPS, STEPS_TOGETHER = 1.5, 3


class ConvergenceRun(NamedTuple):
    """`share` times its gap from the run named `base` is the error `part`. The run itself is "".

    One that has no solver is its base, read as a ring. A share of None follows from their losses.
    """

    name: str
    base: str
    solver: Solver | None
    part: str = ""
    share: float | None = None


def convergence_runs(
    solver: Solver, whole_steps: bool = False, is_quick: bool = False
) -> list[ConvergenceRun]:
    """None if the user has switched them off.

    With `whole_steps`, every interval is a multiple of `STEPS_TOGETHER` steps. A run that
    `is_quick` takes its longer steps at the full bond, where truncation cannot blur their gap.
    """
    if not measures_errors(solver):
        return []
    found, last, own = list[ConvergenceRun](), "", solver.resolution
    usual = getattr(solver.method, "default_cutoff", 0)
    if is_cramped(solver):
        added = own.max_bond - own.reserved if own.reserved else own.max_bond // 2
        cutoff = own.cutoff / constants.CUTOFF_FACTOR
        roomy = own._replace(max_bond=own.max_bond + added, cutoff=cutoff)
        found.append(ConvergenceRun("rough", "", solver.at(roomy), "truncation", constants.MARGIN))
    elif not solver.holds_any_state or own.cutoff > usual:
        own = own._replace(cutoff=min(constants.CUTOFF_FACTOR * own.cutoff, (1 + own.cutoff) / 2))
        own = own if solver.holds_any_state else _halved(own)
        share = _share_of_gap(solver)
        found.append(ConvergenceRun(last := "rough", "", solver.at(own), "truncation", share))
    if is_quick:
        own, last = solver.resolution, ""
    if own.max_bond and _is_fitted(solver):
        loose = own._replace(couplings=own.couplings._replace(gain=constants.COUPLING_GAIN))
        share = constants.MARGIN / constants.COUPLING_GAIN
        found.append(ConvergenceRun("loose", last, solver.at(loose), "couplings", share))
    if own.dt and solver.energy.exists and not (solver.system.cycle and solver.dynamics.start):
        if whole_steps or not own.max_bond:
            own, gain = own._replace(dt=LONGER_STEPS * own.dt), LONGER_STEPS**own.order
        elif solver.dynamics.is_closed:
            own, gain = own._replace(pace="coarse"), coarse_gain(own.order)
        else:  # a coarse schedule may step back in time, which neither a drive nor a bath allows
            own, gain = own._replace(pace="halved"), 0.5**own.order
        found.append(
            ConvergenceRun("coarse", last, solver.at(own), "trotter", constants.MARGIN / (gain - 1))
        )
    if solver.resolution.is_infinite and not solver.resolution.is_purified:
        # Only some samples have convergence runs, so that is where a pure state is read again.
        found.append(ConvergenceRun("ring", last * solver.is_pure, None, "ring", constants.MARGIN))
    return found


def is_cramped(solver: Solver) -> bool:
    is_cut = not (solver.shows_its_error or solver.holds_any_state)
    return is_cut and solver.resolution.max_bond < roomy_bond(solver)


def roomy_bond(solver: Solver) -> int:
    """Cooling protects nothing, and fills a bond with the operators of whole cells."""
    own, energy = solver.resolution, solver.energy
    return constants.ROOM * (
        own.protected if own.reserved else energy.dimension ** (2 * energy.reach)
    )


def _is_fitted(solver: Solver) -> bool:
    if solver.resolution.stepper != "mpo":
        return False
    before = solver.dynamics.before
    chains = [solver.energy, before.energy] if before else [solver.energy]
    lacks = max(chain.family.loss(solver.resolution.couplings) for chain in chains)
    return lacks > constants.RESOLVED[0]


def _share_of_gap(solver: Solver) -> float | None:
    if solver.shows_its_error:
        return None
    if solver.purpose.evolves:
        return constants.EVOLVED_SHARE
    # A loop is cut blind to what wraps round it, so its closed trace converges by no known law.
    return constants.BOUND if solver.resolution.is_closed_loop else constants.COOLED_SHARE


def measures_errors(solver: Solver) -> bool:
    return bool(getattr(solver.method, "companion", True))


def _halved(own: Resolution) -> Resolution:
    """A bond too small to halve is doubled."""
    bond = own.max_bond
    return own._replace(max_bond=(bond + own.reserved) // 2 if bond >= 4 else 2 * bond)


def moved(
    own: Arrays,
    runs: Mapping[str, Arrays],
    convergence_run: ConvergenceRun,
    firsts: Collection[str] = (),
) -> Arrays:
    """The values `own`, moved by about as much as this convergence run's kind of error has moved
    them.

    Where the share follows from losses, values are over (sample, stop, ...), except for
    `firsts`.
    """
    start, end, share, values = (
        runs[convergence_run.base],
        runs[convergence_run.name],
        _share(convergence_run, runs),
        {},
    )
    for name in own:
        gap = end[name] - start[name]
        if np.iscomplexobj(gap):  # logarithms, whose phases may differ by whole turns
            gap = gap.real + 1j * np.angle(np.exp(1j * gap.imag))
        if is_site_weight(name):  # longer steps credit the same norm to other sites
            gap = gap.mean(axis=-1, keepdims=True)
        values[name] = own[name] + _over_stops(share, gap, name not in firsts) * gap
    return values


def blur(found: Sequence[ConvergenceRun], runs: Mapping[str, Arrays]) -> Array | float:
    """The Trotter shift that truncation alone can give, over the truncation shift.

    The coarse run and the rough one are cut differently, and so differ by about their own error.
    """
    named = {each.name: each for each in found}
    if "coarse" not in named or "rough" not in named:
        return 0.0
    coarse, rough = named["coarse"], named["rough"]
    is_uneven = coarse.solver is not None and coarse.solver.resolution.pace == "coarse"
    return constants.UNEVEN_BLUR**is_uneven * np.abs(_share(coarse, runs)) / _share(rough, runs)


def _share(convergence_run: ConvergenceRun, runs: Mapping[str, Arrays]) -> Array | float:
    if convergence_run.share is not None:
        return convergence_run.share
    own, rough = (
        runs[n]["truncation_error"].real.mean(axis=0)
        for n in (convergence_run.base, convergence_run.name)
    )
    ratio = own / np.maximum(rough, 1e-300)
    if (solver := convergence_run.solver) and solver.resolution.is_purified:
        factor = constants.LOSS_FACTOR if _relaxes_purified(solver) else 1
        return np.clip(factor * np.sqrt(ratio), constants.COOLED_SHARE, constants.BOUND)
    return np.clip(constants.LOSS_FACTOR * ratio, constants.LEAST_SHARE, constants.BOUND)


def _relaxes_purified(solver: Solver) -> bool:
    """Its signal is then a faint part of the state, which a cut damps at both bonds alike."""
    return solver.resolution.is_purified and solver.purpose is Purpose.DYNAMICS


def _over_stops(share: Array | float, gap: Array, is_reading: bool) -> Array | float:
    if isinstance(share, float):
        return share
    return share.reshape(-1, *[1] * (gap.ndim - 2)) if is_reading else share[0]


def losses(states: Sequence[SolverState]) -> Arrays:
    """The readings from which `truncation_error` follows, for the worst of these states."""
    solver, errors = states[0].solver, [_own_error(state) for state in states]
    found = {"truncation_error": np.max(errors)}
    if not solver.shows_its_error:
        scales = (solver.energy.size / solver.conserved.sizes)[:, None]
        found[DENSITIES] = np.ravel([scales * state.profiles[0] for state in states])
    return found


def _own_error(state: SolverState) -> float:
    """The error in a site's energy that a state shows by itself."""
    solver, size = state.solver, state.solver.energy.size
    if solver.is_pure:
        plain, on_loop = constants.INTERFERENCE
        if solver.resolution.layout == "loop":
            plain += on_loop * solver.energy.dimension ** (-solver.system.sites / 2)
        return (
            state.discard_rate + plain * math.sqrt(state.discard_rate * size) + size * state.wrapped
        )
    if solver.resolution.is_purified:
        return size * state.discarded
    if solver.resolution.is_infinite and not state.time and solver.purpose is not Purpose.UNIFORM:
        return solver.conserved.as_energy(state.as_ring().profiles[0] - state.profiles[0])
    return 0.0


def truncation_error(solver: Solver, own: Arrays, rough: Arrays | None) -> Array:
    """The largest error that the bond has put into a site's energy, from the `losses` of two runs.

    What a density operator discards says little of its error, so that takes the run at half the
    bond.
    """
    if solver.shows_its_error or solver.holds_any_state:
        return own["truncation_error"].real
    gap = np.nan if rough is None else np.abs(own[DENSITIES] - rough[DENSITIES]).max(-1, initial=0)
    return own["truncation_error"] + constants.BOUND * gap


def within_light_cone(solver: Solver, times: Array, own: Arrays, ring: Arrays) -> Arrays:
    """Readings of a loop as a `ring`, less what truncation alone can have put into their gap.

    A truncated loop carries false correlations over any distance. Until signals have covered half
    of the ring between them, a true gap from a thermal state is below the root of the first one.
    """
    system, dynamics = solver.system, solver.dynamics
    spread = np.array([light_cone(system, time) + 2 * system.energy.span for time in times])
    early = 4 * spread < system.sites * solver.resolution.repeats
    if solver.is_pure or dynamics.start or not dynamics.conserves or not early.any():
        return ring
    gaps = {name: ring[name] - own[name] for name in ring}
    sizes = {name: np.abs(own[name]).max() for name in ring}
    first = max(np.abs(gaps[name][:, 0]).max() / (sizes[name] or np.inf) for name in ring)
    for name, gap in gaps.items():
        bound = np.sqrt(first) * sizes[name]
        gap[:, early] = np.clip(gap[:, early], -bound, bound)
    return {name: own[name] + gap for name, gap in gaps.items()}


def crossed(solver: Solver, times: Array) -> Array:
    """From 0 to 1: how far signals have come back from the ends, or met again round the ring.

    It is 0 for a pure state, whose losses show its error at all times, and for a correlation that
    is the overlap of two purifications.
    """
    if solver.shows_its_error and not _relaxes_purified(solver):
        return 0.0 * times
    system = solver.system
    way = system.sites * solver.resolution.repeats / (2 if system.cyclic else 1)
    return np.minimum([light_cone(system, time) / way for time in times], 1) ** 2
