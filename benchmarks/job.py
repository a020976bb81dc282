"""The whole job: cool, weigh, evolve and measure eight samples in two processes."""

import warnings
from functools import partial

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from scipy.special import softmax
from tenpy.algorithms.tebd import TEBDEngine

import mpsltpq as lt
from mpsltpq.model.chain import system_of
from mpsltpq.running.resolve.solvers import solver_for
from mpsltpq.running.state import State
from mpsltpq.running.tasks import sample_generator
from mpsltpq.tensor.threads import using_cores
from mpsltpq.tensor.trotter import Schedule

from . import peers
from .timing import in_turn, paper, report

CHAIN, BETA = paper(64)
SAMPLES, SEED, START_BOND, TIMES = 8, 1, 4, np.arange(11)
COOLING_STEPS = 2  # all take the same fourth-order steps, which are 1 long in real time
# For each engine, about the cheapest bond and cutoff that leave no site wrong by more than 8e-4.
OURS, QUIMB, TENPY = (56, 2e-5), (56, 1e-5), (54, 1e-5)
# At this cutoff all three spend more of their time on full bonds, for the same error.
TIGHT = (60, 1e-8)


def ours(bond, cutoff, samples=SAMPLES, times=TIMES, **settings):
    """Without companions, since the peers measure no errors, and with their global weights."""
    method = lt.MPS(
        max_bond=bond, cutoff=cutoff, initial_bond=START_BOND, companion=False, **settings
    )
    options = {"samples": samples, "seed": SEED, "paired": False, "workers": 2, "progress": False}
    return peers.our_values(
        lt.relax(CHAIN, BETA, times, method=method, weights="global", **options)
    )


def random_state(sample):
    solver = solver_for(lt.MPS(initial_bond=START_BOND), system_of(CHAIN))
    return State(solver.start(sample_generator(SEED, sample)))


def tenpy(bond, cutoff, sample):
    psi, options = peers.tenpy_state(random_state(sample)), peers.tenpy_options(bond, cutoff)
    cooler = TEBDEngine(psi, peers.tenpy_model(peers.bonds_of(CHAIN, BETA / 2)), dict(options))
    cooler.calc_U("4_opt", 1 / COOLING_STEPS, "imag")
    for _ in range(COOLING_STEPS):
        cooler.evolve(1, None)
        psi.canonical_form(renormalize=False)
    log_weight, values = 2 * np.log(psi.norm), [peers.tenpy_values(psi, CHAIN)]
    engine = TEBDEngine(psi, peers.tenpy_model(peers.bonds_of(CHAIN)), options)
    engine.calc_U("4_opt", 1.0)
    for _ in TIMES[1:]:
        engine.evolve(1, 1.0)
        values.append(peers.tenpy_values(psi, CHAIN))
    return log_weight, values


def quimb(bond, cutoff, kind, sample):
    """`kind` is the type of the numbers in real time."""
    psi, options = random_state(sample).to_mps(), peers.quimb_options(bond, cutoff, "svd:eig")
    layers = Schedule(4, COOLING_STEPS, 1 / COOLING_STEPS).all_layers()
    peers.quimb_cool(psi, peers.bonds_of(CHAIN, BETA / 2), layers, options)
    log_weight, values = 2 * np.log(abs(psi.norm())), [peers.quimb_values(psi, CHAIN)]
    psi.normalize()
    bonds = [each.astype(kind) for each in peers.bonds_of(CHAIN)]
    engine = peers.quimb_tebd(psi.astype(kind), bonds, options)
    for _ in TIMES[1:]:
        peers.quimb_layers(engine, Schedule(4, 1, 1.0).all_layers())
        values.append(peers.quimb_values(engine.pt, CHAIN))
    return log_weight, values


def on_one_core(peer, sample):
    warnings.simplefilter("ignore")
    with using_cores(1):
        return peer(sample)


def averaged(pool, peer, samples=SAMPLES):
    log_weights, values = zip(*pool.map(partial(on_one_core, peer), range(samples)), strict=True)
    return np.tensordot(softmax(log_weights), values, 1)


def warmed_up(settings):
    """Our idle workers end while a peer runs. The peers' pool is kept, so ours is started again."""
    ours(*settings, samples=2, times=TIMES[:8])
    return partial(ours, *settings)


def compared(title, own, for_quimb, for_tenpy):
    reference = ours(96, 1e-10, dt=0.5)
    rivals = {
        "quimb, eig": partial(quimb, *for_quimb, "complex128"),
        "quimb, eig, in single precision": partial(quimb, *for_quimb, "complex64"),
        "TeNPy, SVD": partial(tenpy, *for_tenpy),
    }
    with ProcessPoolExecutor(2, timeout=600) as pool:
        jobs = {"mpsltpq": partial(warmed_up, own)}
        for name, peer in rivals.items():
            averaged(pool, peer, 2)  # imports and compilation
            jobs[name] = lambda peer=peer: partial(averaged, pool, peer)
        seconds, found = in_turn(jobs, 3)
    errors = {name: np.abs(each - reference).max() for name, each in found.items()}
    report(title, seconds, "largest site error", errors)


def job():
    """N = 64, 8 samples, t = 10, two cores. Errors are from the same states at bond 96."""
    compared("each at its cheapest settings", OURS, QUIMB, TENPY)


def tight_job():
    """The same job, with one bond and one tight cutoff for all."""
    compared("bond {} and cutoff {}".format(*TIGHT), TIGHT, TIGHT, TIGHT)
