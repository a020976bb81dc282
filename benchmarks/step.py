"""One real-time TEBD step beside TeNPy and quimb."""

from functools import partial

import numpy as np
from tenpy.algorithms import tebd

import mpsltpq as lt
from mpsltpq.methods.tensor_solver import Evolving
from mpsltpq.running.state import inner_state
from mpsltpq.studies.shared.correlators import checked_correlators
from mpsltpq.tensor.canonical import canonicalise
from mpsltpq.tensor.threads import using_cores
from mpsltpq.tensor.trotter import Schedule

from . import peers
from .timing import in_turn, paper, report

SITES, DT, STEPS = 32, 0.25, 2
CHAIN, _ = paper(SITES)


def saturated_state(bond, sites=SITES, backend="numpy"):
    """An lTPQ state of the paper's open chain, evolved until its bonds are full."""
    method = lt.MPS(
        max_bond=bond, initial_bond=bond // 4, order=2, dt=DT, backend=backend, companion=False
    )
    return lt.prepare(*paper(sites), method=method, seed=1).evolve(3)


# Each engine does its set-up, and returns a function that takes the steps and returns the discarded
# weight, or in our case the MPS. All of them merge the half layers between steps.


def ours(state, cores=1):
    engine, mps = inner_state(state).solver.stepper, inner_state(state).finished()

    def steps():
        with using_cores(cores):
            return engine.settled(engine.evolved(Evolving(mps), STEPS * DT))

    return steps


def lost_norm(state, later):
    """The weight that our steps truly discarded, and not their own count of it."""
    later = later.copy()
    canonicalise(later)
    return 2 * (inner_state(state).finished().log_scale - later.log_scale)


def tenpy(state, engine=tebd.TEBDEngine, **options):
    method = inner_state(state).solver.resolution
    options |= peers.tenpy_options(method.max_bond, method.cutoff)
    runner = engine(peers.tenpy_state(state), peers.tenpy_model(peers.bonds_of(CHAIN)), options)
    runner.calc_U(2, DT)
    return lambda: runner.evolve(STEPS, DT).eps


def tenpy_qr(state, eig, compute_err=False):
    """With less expansion it is a tenth faster, but discards a quarter more."""
    options = {"use_eig_based_svd": eig, "cbe_expand": 0.1, "compute_err": compute_err}
    return tenpy(state, tebd.QRBasedTEBDEngine, **options)


def quimb(state, split):
    method = inner_state(state).solver.resolution
    options = peers.quimb_options(method.max_bond, method.cutoff, split)
    runner = peers.quimb_tebd(state.to_mps(), peers.bonds_of(CHAIN), options)

    def steps():
        for layer in Schedule(2, STEPS, DT).all_layers():
            runner.sweep(("right", "left")[layer.parity], layer.duration)
        return -2 * np.log(runner.pt[SITES - 1].norm())  # the centre ends on the last site

    return steps


def multiplications(mps):
    """The complex multiplications that the package's updates need for one step."""
    bonds = [*(len(tensor) for tensor in mps.tensors), 1]
    is_triangle = [bond.weight.ndim == 2 for bond in mps.bonds]
    total = 0
    for layer in Schedule(2, STEPS, DT).all_layers():
        for i in range(layer.parity, SITES - 1, 2):
            left, kept, right = bonds[i : i + 3]
            # Joining, projecting, and two in single precision that count as one. Then triangles.
            total += 12 * left * kept * right + 2 * kept**2 * right
            total += is_triangle[i] * left**2 * (2 * right + kept)
            total += is_triangle[i + 1] * kept**2 * left
    return total / STEPS


def step(sizes=((64, 7), (128, 7), (256, 3))):
    """N = 32, order 2, complex128, one core. Every engine gets the same state and gates."""
    for bond, repeats in sizes:
        state = saturated_state(bond)
        square = np.full((2 * bond, 2 * bond), 1j)
        rivals = {
            "mpsltpq": partial(ours, state),
            "mpsltpq on two cores": partial(ours, state, cores=2),
            "TeNPy, SVD": partial(tenpy, state),
            "TeNPy, QR": partial(tenpy_qr, state, eig=False),
            "TeNPy, QR with eig": partial(tenpy_qr, state, eig=True),
            "quimb, SVD": partial(quimb, state, "svd"),
            "quimb, eig": partial(quimb, state, "svd:eig"),
            "square": lambda square=square: lambda: [square @ square for _ in range(4 * STEPS)],
        }
        seconds, lost = in_turn(rivals, repeats)
        later = lost["mpsltpq"]
        lost |= {name: lost_norm(state, lost[name]) for name in lost if name.startswith("mpsltpq")}
        # Their discarded weight costs extra to compute, so it comes from runs that are not timed.
        lost["TeNPy, QR"], lost["TeNPy, QR with eig"] = (
            tenpy_qr(state, eig, compute_err=True)() for eig in (False, True)
        )
        seconds = {name: runs / STEPS for name, runs in seconds.items()}
        rate = 4 * len(square) ** 3 / seconds.pop("square")
        shares = {name: lost[name] / lost["TeNPy, SVD"] for name in seconds}
        report(f"bond {bond}", seconds, "discarded / SVD's", shares)
        share = np.median(multiplications(later) / seconds["mpsltpq"] / rate)
        print(f"{share:.0%} of the {8e-9 * np.median(rate):.0f} Gflop/s of a square product")


def torch_step(bond=64):
    """That step in PyTorch, on one core of the CPU."""
    states = {name: saturated_state(bond, backend=name) for name in ("numpy", "torch")}
    seconds, later = in_turn({name: partial(ours, state) for name, state in states.items()}, 3)
    lost = {name: lost_norm(states[name], later[name]) for name in states}
    report(f"bond {bond}", {name: runs / STEPS for name, runs in seconds.items()}, "lost", lost)


def all_pairs(sites=100, bond=64, repeats=3):
    """A correlator between all sites, beside one default step of the same state."""
    method = lt.MPS(max_bond=bond, initial_bond=bond, companion=False)
    state = inner_state(lt.prepare(*paper(sites), method=method, seed=1).evolve(2))
    [pairs] = checked_correlators(state.solver.system, {"nn": ("n", "n")}, 1, [])

    def reading():
        state.remember(True)
        pairs.read(state)
        state.remember(False)

    rivals = {"one step": lambda: partial(state.evolved, state.solver.step)}
    seconds, _ = in_turn(rivals | {"all pairs": lambda: reading}, repeats)
    report(f"{sites} sites at bond {bond}", seconds, "", {})
