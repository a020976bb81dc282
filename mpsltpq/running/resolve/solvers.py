"""The solver of a request: how its states are held, and which kernels update them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...checks import one_of
from ...errors import InputError, warn_inaccurate
from ...methods.cycles import Cycles
from ...methods.dense.solver import DenseSolver
from ...methods.ensemble.infinite import InfiniteSolver
from ...methods.ensemble.solver import EnsembleSolver
from ...methods.exact.solver import ExactSolver
from ...methods.interface import Purpose, Resolution, Solver
from ...methods.mpo_steps import MpoSteps
from ...methods.mps.solver import MPSSolver
from ...methods.settings import (
    DEFAULT_TOLERANCE,
    MPS,
    Dense,
    Ensemble,
    Exact,
    Method,
    TensorMethod,
    checked_method,
)
from ...methods.symmetry import symmetry_of
from ...methods.tebd import Tebd
from ...methods.tensor_solver import Stepper, TensorSolver
from ...methods.time_step import step_for_system, time_step
from ...model.chain import system_of
from ...model.energy import EnergyOperators
from ...model.stiffness import without_field
from ...model.system import System
from ...model.terms import LONGEST_TERM
from ...tensor.compiled import can_compile
from ...tensor.layout import Layout, choose_layout, loop_layout
from ...uncertainty.constants import BELIEVED
from ..request import Request
from ..sampling import Sampling, sampling_for
from .cutoffs import exact_bond_cutoff, loosest_cutoff
from .steps import coupling_fit, exact_fields, idle_steps, merged_steps, stiff_fields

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
# The Runge–Kutta step times the size of h(n), which is the paper's 0.01 for its chain, and the step
# times the bound on the spectrum of H past which it visibly damps high energies.
_RUNGE_KUTTA_STEP, _LONGEST_RUNGE_KUTTA_STEP = 0.0045, 0.3
# From this β times the size of h(n) on, a purification gains little entanglement in real time,
# while the norm of infinite temperature, in which ρ is cut, has lost sight of any signal.
_COLD = 2.0
# A profile entangles its purification at a rate of about T. After so many times β, ρ does better,
# since its truncation keeps every density and current.
_LONGEST_PURIFIED = 8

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
    if method.cutoff is None and profile and not (is_exact or is_kept_tight):
        choices["cutoff"] = loosest_cutoff(method, system, *profile)

    useful_bond = max(layout.bond_dimensions(method.max_bond))
    start_bond = method.initial_bond or min(useful_bond, default_initial_bond(method))
    # Random states of one charge are noisier, so they are used only if asked for.
    may_use_blocks = bool(start) and method.precision == "double"
    method = replace(method, initial_bond=start_bond)
    return _built(MPSSolver, method, system, purpose, request, layout, may_use_blocks, choices)


def default_initial_bond(method: MPS) -> int:
    return max(2, method.max_bond // 16)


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
    fit = coupling_fit(method.tolerance, energy, exact_fields(whole, purpose, request))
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
    # A current is read from the block of three cells, which only small ones can afford.
    is_readable = layout.kind == "open" and max(layout.cell_dimensions) <= _SMALL_CELL
    return is_early and is_readable and not request.arguments.get("correlators")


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
    fields = exact_fields(whole or system, purpose, request)
    dt, doubt = step_for_system(whole or system, method.dt, method.order, tolerance, fields)
    merged = request.saved_choice("merged_steps") or merged_steps(method, system, dt)
    idle = request.saved_choice("idle_steps") or idle_steps(method, system, fields, request)
    cooling_dt = dt * idle
    if before := system.dynamics.before:
        cooling_dt = min(cooling_dt, time_step(before.energy, method.order, tolerance))

    bonds, cells = layout.bond_dimensions(method.max_bond), layout.cell_dimensions
    products = sum(cell**2 * bond**3 for cell, bond in zip(cells, bonds, strict=True))
    blocks_pay = products > _LEAST_FOR_BLOCKS[kind.sides] or kind is InfiniteSolver
    symmetry = None
    if method.symmetric or (may_use_blocks and blocks_pay and can_compile()):
        symmetry = symmetry_of(system.conserved, system.dynamics, kind.sides, method.symmetric)

    is_exact = layout.is_exact(method.max_bond)
    if (method.cutoff is None or is_exact) and request.saved_choice("cutoff"):
        choices["cutoff"] = request.saved_choice("cutoff")
    elif is_exact:
        choices["cutoff"] = exact_bond_cutoff(method, without_field(energy, fields), dt, request)

    is_truncated_operator = not (kind.is_pure or is_exact)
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
        idle_steps=idle,
        merged_steps=merged,
        couplings=coupling_fit(tolerance, energy, fields),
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


def protected_operators(energy: EnergyOperators) -> int:
    """The operators on enough sites beside a cut that every term across it is kept."""
    return energy.dimension ** (2 * (1 if energy.is_long_range else max(1, energy.span // 2)))


def least_bond(energy: EnergyOperators) -> int:
    """The smallest `max_bond` with which `Ensemble` can truncate."""
    if not energy.is_long_range:
        return 4 * protected_operators(energy)
    channels = energy.channels(coupling_fit(None, energy, stiff_fields(energy)))
    return 4 * protected_operators(energy) + 2 * channels
