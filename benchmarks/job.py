"""The whole job: cool, weigh, evolve and measure eight samples in two processes."""

import warnings
from functools import partial

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from scipy.special import softmax
from tenpy.algorithms.tebd import TEBDEngine

import mpsltpq as lt
from mpsltpq.methods.catalogue import solver_for
from mpsltpq.model.chain import system_of
from mpsltpq.running.state import State
from mpsltpq.running.tasks import sample_generator
from mpsltpq.tensor.threads import using_cores
from mpsltpq.tensor.trotter import Schedule

from . import peers
from .timing import in_turn, paper, report

CHAIN, BETA = paper(64)
SAMPLES, SEED, START_BOND, TIMES = 8, 1, 4, np.arange(11)
# About the cheapest that reach the target. All take the same fourth-order steps of 1.
BOND, CUTOFF, COOLING_STEPS = 60, 1e-8, 2


def ours(**settings):
    """Without companions, since the peers measure no errors, and with their global weights."""
    method = lt.MPS(initial_bond=START_BOND, companion=False, **settings)
    options = {"samples": SAMPLES, "seed": SEED, "paired": False, "workers": 2, "progress": False}
    return peers.our_values(
        lt.relax(CHAIN, BETA, TIMES, method=method, weights="global", **options)
    )


def random_state(sample):
    solver = solver_for(lt.MPS(initial_bond=START_BOND), system_of(CHAIN))
    return State(solver.start(sample_generator(SEED, sample)))


def tenpy(sample):
    psi, options = peers.tenpy_state(random_state(sample)), peers.tenpy_options(BOND, CUTOFF)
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


def quimb(sample, split):
    psi, options = random_state(sample).to_mps(), peers.quimb_options(BOND, CUTOFF, split)
    layers = Schedule(4, COOLING_STEPS, 1 / COOLING_STEPS).all_layers()
    peers.quimb_cool(psi, peers.bonds_of(CHAIN, BETA / 2), layers, options)
    log_weight, values = 2 * np.log(abs(psi.norm())), [peers.quimb_values(psi, CHAIN)]
    engine = peers.quimb_tebd(psi, peers.bonds_of(CHAIN), options)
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


def job():
    """N = 64, 8 samples, t = 10, two cores. Errors are from the same states at bond 96."""
    reference = ours(max_bond=96, dt=0.5)
    with ProcessPoolExecutor(2, timeout=600) as pool:
        averaged(pool, partial(quimb, split="svd:eig"), 2)  # imports and compilation
        jobs = {
            "mpsltpq": partial(ours, max_bond=BOND, cutoff=CUTOFF),
            "quimb, eig": partial(averaged, pool, partial(quimb, split="svd:eig")),
            "TeNPy, SVD": partial(averaged, pool, tenpy),
        }
        seconds, found = in_turn({name: lambda job=job: job for name, job in jobs.items()}, 2)
    errors = {name: np.abs(each - reference).max() for name, each in found.items()}
    report(f"bond {BOND}", seconds, "largest site error", errors)
