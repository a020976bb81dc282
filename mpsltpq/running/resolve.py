"""Every automatic choice, with the threshold that decides it. Nothing below this module chooses.

Each is made once, before any work, and is recorded in the `RunSpec`. Where a request goes on from
saved work, the choices of that work stand.
"""

import math
from copy import copy
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays import Array
from ..checks import flag, one_of
from ..errors import InputError, warn_inaccurate
from ..methods.cycles import Cycles
from ..methods.dense.solver import DenseSolver
from ..methods.ensemble.infinite import InfiniteSolver
from ..methods.ensemble.solver import EnsembleSolver
from ..methods.exact.solver import ExactSolver
from ..methods.interface import Purpose, Resolution, Solver
from ..methods.mpo_steps import MpoSteps
from ..methods.mps.solver import MPSSolver
from ..methods.settings import (
    DEFAULT_TOLERANCE,
    MPS,
    Dense,
    Ensemble,
    Exact,
    Method,
    TensorMethod,
    checked_method,
)
from ..methods.symmetry import symmetry_of
from ..methods.tebd import Tebd
from ..methods.tensor_solver import Stepper, TensorSolver
from ..methods.time_step import step_for_system, time_step
from ..model.chain import system_of
from ..model.energy import EnergyOperators
from ..model.long_range import CouplingFit
from ..model.stiffness import conserved_fields, off_diagonal_size, without_field
from ..model.system import System, light_cone
from ..model.terms import LONGEST_TERM, letters_of
from ..tensor.compiled import can_compile
from ..tensor.layout import Layout, choose_layout, loop_layout
from ..tensor.trotter import fine_times
from ..uncertainty.constants import BELIEVED
from .request import Request
from .sampling import Sampling, sampling_for

# The most states that a gate may act on. Past this, gates cost more than bonds.
_LARGEST_GATE = 1296
# A loop with no more states than this is contracted whole, so that nothing that wraps is lost.
_LARGEST_WHOLE_RING = 2**22
# Up to this length the weight of the whole chain is about as quiet as that of a window.
_LONGEST_WITH_ONE_WEIGHT = 24
# On cells no larger than one spin's operators, a block of a few is small enough to be formed whole.
_SMALL_CELL = 4
# From this bond on, single precision pays in the update of a pure state.
_SINGLE_FROM = 24
# Blocks pay from so many multiplications in a dense layer, for pure states and for operators.
_LEAST_FOR_BLOCKS = {1: 1e7, 2: 3e7}
# The first errs about as much as the default step does. It suits a profile of this strength. A bond
# below the last number is soon full, and then a cutoff saves nothing.
_LOOSE_CUTOFFS, _STRONG, _LEAST_TO_LOOSEN = (1e-8, 1e-9), 0.15, 40
# Long-range terms are held to this share of the tolerance. A tenth of it costs one more MPO state.
_SHARE_FOR_COUPLINGS = 0.5
# The Runge–Kutta step times the size of h(n), which is the paper's 0.01 for its chain, and the step
# times the bound on the spectrum of H past which it visibly damps high energies.
_RUNGE_KUTTA_STEP, _LONGEST_RUNGE_KUTTA_STEP = 0.0045, 0.3
# Times the size of each density: how strong a weak profile is made, if that is a gain worth having,
# and a profile from which on a control variate at the mean fields leaves too much noise.
_AMPLIFIED, _LEAST_GAIN, _STEEP = 0.03, 2, 0.15
# The share of a chain that must be left out, for the equilibrium runs that give log Z to repay it.
_LEAST_SAVING = 0.3
# Each site of a unit cell costs a whole run of `correlations`, so more must be asked for.
_LARGEST_DEFAULT_CELL = 4
# Times the size of J(n). The first response stands clear of truncation. The second has only
# rounding to stand clear of.
_PERTURBATIONS = 0.03, 2e-5
# Up to so many flops, about those of ten spins, tracing in full is quicker than finding a bond.
_QUICK_TRACE, _MOST_FOR_QUICK_TRACE = 5e10, 4096
# From this β times the size of h(n) on, a purification gains little entanglement in real time,
# while the norm of infinite temperature, in which ρ is cut, has lost sight of any signal.
_COLD = 2.0
# A profile entangles its purification at a rate of about T. After so many times β, ρ does better,
# since its truncation keeps every density and current.
_LONGEST_PURIFIED = 8
# A propagator keeps a small bond until its terms off the diagonal have turned by about this angle.
# Fewer steps than the least do not repay making it, and a run must be saved after the most.
_MERGED_PHASE, _LEAST_MERGED, _MOST_MERGED = 0.3, 4, 256
# The spline through the readings of a drive's power needs so many on either side of a pulse.
_READINGS_BESIDE_PULSE = 2
# In settling times: a weak step gives a correlation's long waves from the first on, and all of them
# from the second. Earlier a single site does better.
WEAK_STEP_TIMES = 1.5, 2.5

_STEPPERS: dict[str, type[Stepper]] = {"tebd": Tebd, "circuit": Cycles, "mpo": MpoSteps}
# What a solver that no user has asked for goes by.
_UNASKED = Request(print, {"weights": None, "accuracy": None})


def resolve(
    request: Request,
    purpose: Purpose = Purpose.DYNAMICS,
    evolving: System | None = None,
    profile: tuple[Array, Array] | None = None,
) -> Sampling:
    """The solver and the samples of a request.

    `evolving` is the system for the solver, if it is not the chain's own. `profile` holds the
    fields and the times, where a profile simply relaxes or is correlated.
    """
    system = system_of(request["chain"])
    method = method_for(request["method"], evolving or system)
    solver = solver_for(method, evolving or system, purpose, request, profile)
    if solver.doubt:
        warn_inaccurate(solver.doubt)
    return sampling_for(request, system, solver)


def method_for(given: object, system: System) -> Method:
    """`Ensemble` is the default where pure states may not serve."""
    if given is not None:
        return checked_method(given)
    start = system.dynamics.start
    return Ensemble() if system.dynamics.baths or (start and start.mixed) else MPS()


def solver_for(
    method: Method,
    system: System,
    purpose: Purpose = Purpose.DYNAMICS,
    request: Request = _UNASKED,
    profile: tuple[Array, Array] | None = None,
) -> Solver:
    weights = request["weights"]
    if weights is not None:
        one_of("weights", weights, ("local", "global"))
    if system.cycle:
        _ = system.conserved.currents  # a cycle that is too deep for them is refused here
    if isinstance(method, MPS):
        return _mps_solver(method, system, purpose, request, profile)
    if isinstance(method, Ensemble):
        return _ensemble_solver(method, system, purpose, request, profile)
    if isinstance(method, Exact):
        resolution = Resolution("exact", BELIEVED * system.energy.size)
        return ExactSolver(method, system, purpose, resolution)
    assert isinstance(method, Dense)
    return dense_solver(method, system, purpose)


def dense_solver(method: Dense, system: System, purpose: Purpose = Purpose.DYNAMICS) -> DenseSolver:
    resolution = Resolution("chebyshev", BELIEVED * system.energy.size)
    safe = float(_RUNGE_KUTTA_STEP / system.energy.site_sizes.max())
    if method.recipe == "paper":
        if system.cycle or not system.dynamics.is_closed:
            raise InputError("The paper's recipe has no drive, baths or circuit. Use Dense().")
        method = replace(method, dt=method.dt or safe)
        resolution = resolution._replace(stepper="runge_kutta", dt=method.dt or safe)
    elif system.dynamics.drive:
        usual, _ = step_for_system(system, None, 4, DEFAULT_TOLERANCE)
        method = replace(method, dt=method.dt or usual / 2)
    elif method.dt:
        raise InputError("Dense takes dt only with recipe='paper', or a drive. Leave dt out.")
    solver = DenseSolver(method, system, purpose, resolution)
    if resolution.dt and resolution.dt * solver.hamiltonian.radius > _LONGEST_RUNGE_KUTTA_STEP:
        solver.doubt = f"dt={method.dt:g} is too long for these couplings. dt={safe:.2g} is safe."
    return solver


def _mps_solver(
    method: MPS,
    system: System,
    purpose: Purpose,
    request: Request,
    profile: tuple[Array, Array] | None,
) -> Solver:
    energy, start = system.energy, system.dynamics.start
    layout = layout_for(energy, 1, method.max_bond)
    is_exact = layout.is_exact(method.max_bond)
    # A closed loop is a ring of spins: a ring of fermions differs by a sign on one bond.
    closes = layout.kind == "loop" and not energy.site.is_fermionic
    is_short = energy.dimension**system.sites <= _LARGEST_WHOLE_RING
    is_whole = layout.kind == "folded" or (closes and (is_short or purpose is Purpose.SAME_STATE))

    # With long-range terms, no window would hold a light cone.
    is_long = system.sites > _LONGEST_WITH_ONE_WEIGHT and not energy.is_long_range
    weights = request["weights"] or request.saved_setting("weights")
    # Cumulants are high differences of the norm, which would amplify its rounding.
    may_round = not (is_exact or system.dynamics.counting_field)
    choices: dict[str, Any] = {
        "is_infinite": layout.kind == "loop" and not is_whole,
        "local_weights": is_long and not (is_whole or start) and weights != "global",
        "single_from": _SINGLE_FROM if may_round else 0,
    }
    is_kept_tight = request["accuracy"] or purpose in (Purpose.CORRELATION, Purpose.ODD_CORRELATION)
    if method.cutoff is None and request.saved_choice("cutoff"):
        choices["cutoff"] = request.saved_choice("cutoff")
    elif method.cutoff is None and profile and not (is_exact or is_kept_tight):
        choices["cutoff"] = _loosest_cutoff(method, system, *profile)

    useful_bond = max(layout.bond_dimensions(method.max_bond))
    start_bond = method.initial_bond or min(useful_bond, default_initial_bond(method))
    # Random states of one charge are noisier, so they are used only if asked for.
    may_use_blocks = bool(start) and method.precision == "double"
    method = replace(method, initial_bond=start_bond)
    return _built(MPSSolver, method, system, purpose, request, layout, may_use_blocks, choices)


def default_initial_bond(method: MPS) -> int:
    return max(2, method.max_bond // 16)


def _loosest_cutoff(method: MPS, system: System, fields: Array, times: Array) -> float:
    """Its error is far below the noise of a profile's relaxation.

    Both the noise of paired samples and the signal go as the profile's strength, and the error as
    the root of the cutoff. What each step drops adds up, so short steps need a tighter one.
    """
    conserved, tolerance = system.conserved, method.tolerance or DEFAULT_TOLERANCE
    if system.cycle or system.energy.is_long_range or method.max_bond < _LEAST_TO_LOOSEN:
        return MPS.default_cutoff
    coldness = np.abs(fields * conserved.sizes[:, None]).sum(0).min()
    response = conserved.profile_strength(fields) * np.exp(-coldness)
    longest, _ = step_for_system(system, method.dt, method.order, tolerance)
    step = np.diff(np.union1d(times, [0])).min(initial=longest)
    slack = response / _STRONG * min(tolerance / DEFAULT_TOLERANCE, 1)
    slack *= step / time_step(system.energy)
    allowed = [cutoff for cutoff in _LOOSE_CUTOFFS if cutoff <= _LOOSE_CUTOFFS[0] * slack**2]
    return max(allowed, default=MPS.default_cutoff)


def _ensemble_solver(
    method: Ensemble,
    system: System,
    purpose: Purpose,
    request: Request,
    profile: tuple[Array, Array] | None,
) -> Solver:
    energy, whole = system.energy, system
    layout = layout_for(energy, 2, method.max_bond)
    by_mpos = energy.is_long_range or _gains_by_mpos(method, system, purpose, request)
    if by_mpos:
        layout = choose_layout(system.sites, False, layout.dimension, method.max_bond)
    evolves = purpose.evolves
    # Closing a loop is safe only after cooling.
    was_left_open = system.site.is_fermionic and bool(request.saved_choice("is_infinite"))
    is_infinite = layout.kind == "loop" and (evolves or was_left_open)
    if is_infinite and purpose is Purpose.UNIFORM and system.period < system.sites:
        # A loop stands for the same infinite chain as any whole number of its periods does.
        period = math.lcm(system.period, 2 * energy.reach)
        fewest = period * math.ceil(4 * energy.reach / period)
        if fewest <= system.sites:
            system, layout = (
                system.repeated(fewest),
                loop_layout(fewest, layout.dimension, energy.reach),
            )

    protected = energy.dimension**2 if by_mpos else protected_operators(energy)
    fit = _coupling_fit(method.tolerance, energy, _exact_fields(whole, purpose, request))
    channels = energy.channels(fit) if by_mpos else 0
    choices: dict[str, Any] = {
        "is_infinite": is_infinite,
        "repeats": whole.sites // system.sites,
        "protected": protected,
        "reserved": 2 * protected + channels if evolves else 0,
    }
    is_cut = not layout.is_exact(method.max_bond)
    may_purify = is_cut and not by_mpos and request.saved_choice("holds") != "state"
    is_cold = profile and _gains_by_purifying(system, purpose, request, layout, *profile)
    if by_mpos:
        choices["stepper"] = "mpo"
    elif may_purify and is_cold and method.backend == "numpy":
        choices |= {"holds": "purification", "protected": 0, "reserved": 0}
        # A correlation is all of one complex state, where a profile is a faint part of a real one.
        if purpose is Purpose.CORRELATION:
            choices["single_from"] = _SINGLE_FROM
            choices |= {"cutoff": MPS.default_cutoff} if method.cutoff is None else {}
    elif may_purify and purpose is Purpose.THERMODYNAMICS and layout.kind == "open":
        choices["holds"] = "purification"  # a closed loop would cost its bond to the fifth to read
    if system.dynamics.counts_by_phases:
        choices |= {"protected": 0, "reserved": 0}
    if method.cutoff is not None and layout.is_exact(method.max_bond):
        # Where the whole state fits, a loose cutoff would gain nothing.
        choices["cutoff"] = min(method.cutoff, Ensemble.default_cutoff)
    return _built(EnsembleSolver, method, system, purpose, request, layout, True, choices, whole)


def _gains_by_purifying(
    system: System, purpose: Purpose, request: Request, layout: Layout, fields: Array, times: Array
) -> bool:
    """Whether a purification would hold these fields better, and can be read as asked."""
    if saved := request.saved_choice("holds"):
        return bool(saved == "purification")
    with np.errstate(divide="ignore"):  # a profile relaxes towards about its mean temperature
        temperature = np.mean(1 / np.abs(system.conserved.beta(fields)))
    if system.energy.size < _COLD * temperature:
        return False
    if purpose is Purpose.CORRELATION:
        return layout.kind != "folded"  # a loop will be unrolled
    is_early = bool(times[-1] * temperature <= _LONGEST_PURIFIED)
    return is_early and layout.kind == "open" and not request.arguments.get("correlators")


def _gains_by_mpos(method: Ensemble, system: System, purpose: Purpose, request: Request) -> bool:
    """Terms on four sites need cells of three, whose gates have 4,096 rows or more.

    MPOs are then tens of times faster, unless charges cut those gates into blocks.
    """
    energy, dynamics = system.energy, system.dynamics
    is_plain = not (system.cyclic or system.cycle or dynamics.jumps or method.symmetric)
    return (
        is_plain
        and energy.span == LONGEST_TERM
        and request.saved_choice("stepper") != "tebd"
        and purpose in (Purpose.DYNAMICS, Purpose.CORRELATION, Purpose.UNIFORM)
        and not layout_for(energy, 2, method.max_bond).is_exact(method.max_bond)
        and not symmetry_of(system.conserved, dynamics, 2, method.symmetric)
    )


def infinite_solver(
    method: Ensemble, ring: System, request: Request = _UNASKED, purpose: Purpose = Purpose.UNIFORM
) -> InfiniteSolver:
    """For one period of the infinite chain. Its states are so small that blocks always pay."""
    layout = loop_layout(ring.sites, ring.energy.dimension**2, ring.energy.reach)
    choices: dict[str, Any] = {"is_infinite": True, "protected": protected_operators(ring.energy)}
    if purpose is Purpose.THERMODYNAMICS:
        choices["holds"] = "purification"
    solver = _built(InfiniteSolver, method, ring, purpose, request, layout, True, choices)
    assert isinstance(solver, InfiniteSolver)
    return solver


def _built(
    kind: type[TensorSolver],
    method: TensorMethod,
    system: System,
    purpose: Purpose,
    request: Request,
    layout: Layout,
    may_use_blocks: bool,
    choices: dict[str, Any],
    whole: System | None = None,
) -> Solver:
    """With the choices that the tensor methods share. `system` may be a few periods of `whole`."""
    energy, tolerance = system.energy, method.tolerance or DEFAULT_TOLERANCE
    fields = _exact_fields(whole or system, purpose, request)
    dt, doubt = step_for_system(whole or system, method.dt, method.order, tolerance, fields)
    merged = request.saved_choice("merged_steps") or _merged(method, system, dt, request)
    cooling_dt = dt * merged if system.dynamics.drive else dt
    if before := system.dynamics.before:
        cooling_dt = min(cooling_dt, time_step(before.energy, method.order, tolerance))

    bonds, cells = layout.bond_dimensions(method.max_bond), layout.cell_dimensions
    products = sum(cell**2 * bond**3 for cell, bond in zip(cells, bonds, strict=True))
    blocks_pay = products > _LEAST_FOR_BLOCKS[kind.sides] or kind is InfiniteSolver
    symmetry = None
    if method.symmetric or (may_use_blocks and blocks_pay and can_compile()):
        symmetry = symmetry_of(system.conserved, system.dynamics, kind.sides, method.symmetric)

    is_truncated_operator = not (kind.is_pure or layout.is_exact(method.max_bond))
    # In a search for an accuracy, the tolerance is only one of the settings that are refined.
    ends_trust = method.tolerance is not None and request["accuracy"] is None
    resolution = Resolution(
        stepper="mpo" if energy.is_long_range else "circuit" if system.cycle else "tebd",
        error_limit=(min(tolerance, BELIEVED) if ends_trust else BELIEVED) * energy.size,
        tolerance=tolerance,
        layout=layout.kind,
        dt=dt,
        cooling_dt=cooling_dt,
        order=method.order,
        exact_fields=fields,
        merged_steps=merged,
        couplings=_coupling_fit(tolerance, energy, fields),
        # Even on six sites the compiled kernels are three times as fast.
        kernel="compiled" if can_compile() else "reference",
        perturbs_by_mpos=is_truncated_operator and bool(np.median(cells) > _SMALL_CELL),
        blocks=tuple(symmetry.names) if symmetry and method.backend == "numpy" else (),
        max_bond=method.max_bond,
        cutoff=method.default_cutoff if method.cutoff is None else method.cutoff,
    )._replace(**choices)
    _require_supported(method, resolution, layout)
    stepper = _STEPPERS[resolution.stepper]
    solver = kind(replace(method, dt=dt), system, purpose, resolution, layout, symmetry, stepper)
    solver.doubt = doubt
    return solver


def _require_supported(method: TensorMethod, resolution: Resolution, layout: Layout) -> None:
    is_single = isinstance(method, MPS) and method.precision == "single"
    if resolution.stepper == "mpo" and (method.symmetric or is_single):
        setting = "symmetric" if method.symmetric else "precision"
        raise InputError(f"Long-range terms need dense tensors in double. Leave {setting} out.")
    if method.symmetric and not can_compile():
        raise InputError("symmetric=True needs numba's compiler. Unset NUMBA_DISABLE_JIT.")
    if method.backend == "numpy":
        return
    if resolution.stepper == "mpo" or layout.dimension**layout.widest_gate > _LARGEST_GATE:
        raise InputError(
            f"backend={method.backend!r} takes no long-range terms, and no gates of a size over "
            f"{_LARGEST_GATE:,}, which these terms need. Leave backend out."
        )


def layout_for(energy: EnergyOperators, sides: int, max_bond: int) -> Layout:
    widest = int(math.log(_LARGEST_GATE + 0.5, energy.dimension))
    return choose_layout(
        energy.sites, energy.cyclic, energy.dimension**sides, max_bond, energy.reach, widest
    )


def _coupling_fit(
    tolerance: float | None, energy: EnergyOperators, fields: tuple[str, ...]
) -> CouplingFit:
    share = _SHARE_FOR_COUPLINGS * without_field(energy, fields).size / energy.size
    return CouplingFit(share * min(tolerance or math.inf, DEFAULT_TOLERANCE))


def _exact_fields(system: System, purpose: Purpose, request: Request) -> tuple[str, ...]:
    if (saved := request.saved_choice("exact_fields")) is not None:
        return tuple(saved)
    return _stiff_fields(system.energy) if purpose.evolves and system.dynamics.conserves else ()


def _stiff_fields(energy: EnergyOperators) -> tuple[str, ...]:
    """Its conserved fields, if they are what sets the step."""
    words = conserved_fields(energy)
    rest = without_field(energy, words)
    return words if words and time_step(rest) >= _LEAST_GAIN * time_step(energy) else ()


def _merged(method: TensorMethod, system: System, dt: float, request: Request) -> int:
    """The steps to take as one. A `dt` that the user has given is the longest under any drive."""
    energy, dynamics = system.energy, system.dynamics
    if dynamics.drive and (method.dt is None or request["accuracy"]):
        idle, tolerance = copy(system), method.tolerance or DEFAULT_TOLERANCE
        idle.dynamics = replace(dynamics, drive=None)
        on, off = (step_for_system(s, None, method.order, tolerance)[0] for s in (system, idle))
        return max(1, int(off / on))
    if not (isinstance(method, MPS) and energy.is_long_range and dynamics.conserves):
        return 1
    longest = _MERGED_PHASE / max(off_diagonal_size(energy), 1e-300)
    if longest < _LEAST_MERGED * max(dt, time_step(energy)):
        return 1
    return 2 ** int(math.log2(min(longest / dt, _MOST_MERGED)))


def protected_operators(energy: EnergyOperators) -> int:
    """The operators on enough sites beside a cut that every term across it is kept."""
    return energy.dimension ** (2 * (1 if energy.is_long_range else max(1, energy.span // 2)))


def least_bond(energy: EnergyOperators) -> int:
    """The smallest `max_bond` with which `Ensemble` can truncate."""
    if not energy.is_long_range:
        return 4 * protected_operators(energy)
    channels = energy.channels(_coupling_fit(None, energy, _stiff_fields(energy)))
    return 4 * protected_operators(energy) + 2 * channels


class Pairing(NamedTuple):
    """Which control variate runs beside a history. `control_variates.py` has each."""

    kind: Literal["none", "at_mean", "cooled_late", "left_alone", "mirrored"]
    gain: float = 1.0


def pairing_for(request: Request, solver: Solver, fields: Array, is_plain: bool) -> Pairing:
    """A history `is_plain` if it evolves under the chain that prepared it, and nothing else."""
    asked, saved = request["paired"], request.saved_setting("paired", True)
    if asked is None:
        asked = request.saved_setting("paired", isinstance(solver, TensorSolver))
    # Amplifying a profile is only ever an offer, which saved work may have declined.
    if not flag("paired", asked) or not (saved or solver.is_pure):
        return Pairing("none")
    if solver.is_pure and not solver.sampled:
        return Pairing("none")
    strength, dynamics = solver.conserved.profile_strength(fields), solver.dynamics
    if not is_plain:
        is_random = solver.is_pure and not dynamics.start and not dynamics.cycle
        return Pairing("left_alone" if is_random else "none")
    if solver.is_pure:
        is_steep = solver.resolution.local_weights and strength > _STEEP
        return Pairing("cooled_late" if is_steep else "at_mean")
    if request.arguments.get("correlators"):  # theirs is no linear response to the profile
        return Pairing("none")
    tolerance = min(solver.resolution.tolerance / DEFAULT_TOLERANCE, 1)
    gain = _AMPLIFIED * math.sqrt(tolerance) / (strength or math.inf)
    return Pairing("mirrored", gain) if gain >= _LEAST_GAIN else Pairing("none")


def follows_population(request: Request, system: System) -> bool:
    """Spins whose terms count their excitations are atoms, and an experiment records that count."""
    letters = {letter for word in system.written_terms for letter in letters_of(word)}
    are_atoms = system.site.name == "spin-1/2" and bool(letters & {"n", "S+*S-"})
    return are_atoms and request.saved_choice("population") != "none"


def perturbation_for(solver: Solver) -> float:
    return _PERTURBATIONS[isinstance(solver, ExactSolver)]


def reading_times(solver: Solver, times: Array, fewest: int, skips_idle: bool) -> Array:
    """Under a drive: these times, and those of the readings from which the work is summed."""
    own, drive = getattr(solver.method, "dt", None), solver.dynamics.drive
    step = own or step_for_system(solver.system, None, 4, DEFAULT_TOLERANCE)[0] / 2
    grid, margin = fine_times(times, step, fewest), _READINGS_BESIDE_PULSE * step
    if not (drive and skips_idle):
        return grid
    # Nothing past the next of `times` counts, so that later times only add readings.
    ahead = np.minimum(grid + margin, times[np.searchsorted(times, grid)])
    return grid[drive.is_on(grid - margin, ahead) | np.isin(grid, [0, *times])]


def exact_gibbs_solver(system: System) -> Solver | None:
    """For local Gibbs states, if the chain is so short that `Exact` gives them soonest."""
    if system.sites * math.log(system.site.dimension) > math.log(_MOST_FOR_QUICK_TRACE + 0.5):
        return None
    solver = solver_for(Exact(), system.left_alone, Purpose.EQUILIBRIUM)
    assert isinstance(solver, ExactSolver)
    return solver if solver.flops(0, 1) <= _QUICK_TRACE else None


def is_worth_shortening(sites: int, left_out: int) -> bool:
    return left_out >= _LEAST_SAVING * sites


def is_default_cell(sites: int) -> bool:
    """Whether `correlations` puts B on each site of a unit cell of this size, unasked."""
    return sites <= _LARGEST_DEFAULT_CELL


def meets_halfway(solver: Solver, horizon: float, beta: Array, room: int) -> bool:
    """Whether both operators of a correlation evolve, where one of them is the same on all sites.

    Neither a signal nor the cold may feel an end, which is `room` sites from the origin.
    """
    system = solver.system
    is_cut = not solver.shows_its_error and not solver.holds_any_state
    needed = light_cone(system, horizon + np.abs(beta).max() / 2) + 2  # for the operators
    return (
        is_cut and system.is_uniform and system.energy.span <= 2 and horizon > 0 and needed <= room
    )


def takes_weak_step(solver: Solver, last_time: float) -> bool:
    """Whether a correlation of conserved densities in equilibrium gains by one."""
    is_cut = not solver.shows_its_error and not solver.holds_any_state
    is_late = last_time > WEAK_STEP_TIMES[0] * solver.energy.settling_time
    return is_cut and is_late and solver.resolution.layout == "open"


def counts_closely(solver: Solver) -> bool:
    """Whether `counting` adds two small z. With no truncation or noise, wide ones limit it."""
    return isinstance(solver, TensorSolver) and solver.holds_any_state and not solver.sampled
