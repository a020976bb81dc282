"""One real-time TEBD step beside TeNPy and quimb: the same state and gates, one core, complex128.

python -m benchmarks.step [BOND ...]
"""

import statistics
import sys
import time
import warnings
from functools import partial

import numpy as np
import quimb.tensor as qtn
from tenpy.algorithms import tebd
from tenpy.linalg import np_conserved
from tenpy.models.lattice import Chain as TenpyChain
from tenpy.models.model import NearestNeighborModel
from tenpy.networks.mps import MPS as TenpyMPS
from tenpy.networks.site import SpinHalfSite

import mpsltpq as lt
from mpsltpq.methods.generators import bond_generators
from mpsltpq.methods.tebd import Evolving
from mpsltpq.tensor.threads import using_cores

SITES, DT, STEPS, REPEATS, CUTOFF = 32, 0.25, 4, 5, 1e-14


def saturated_state(bond):
    """An lTPQ state of the paper's open chain, evolved until its bonds are full."""
    method = lt.MPS(
        max_bond=bond, initial_bond=bond // 4, order=2, dt=DT, cutoff=CUTOFF, tolerance=1
    )
    beta = lt.profiles.sine(SITES, mean=1.5, amplitude=0.2)
    return lt.prepare(lt.models.dm_ising(SITES), beta, method=method, seed=1).evolve(3)


def generators(state):
    solver = state._solver
    return bond_generators(
        solver.energy.weighted(np.ones(SITES)), solver.layout, solver.energy.site
    )


# Each engine does its set-up, and returns a function that takes the steps and returns the discarded
# weight. All of them merge the half layers between steps.


def ours(state, cores=1):
    engine, train = state._solver.tebd, state._finished()

    def steps():
        with using_cores(cores):
            later = engine.settled(engine.evolved(Evolving(train), STEPS * DT))
        return later.discarded.sum() - train.discarded.sum()

    return steps


def tenpy(state, engine=tebd.TEBDEngine, **options):
    site = SpinHalfSite(conserve=None, sort_charge=False)
    lattice = TenpyChain(SITES, site, bc="open", bc_MPS="finite")
    legs = [site.leg, site.leg, site.leg.conj(), site.leg.conj()]
    bonds = [
        np_conserved.Array.from_ndarray(
            g.reshape(2, 2, 2, 2), legs, labels=["p0", "p1", "p0*", "p1*"]
        )
        for g in generators(state)
    ]
    tensors = [tensor.transpose(1, 0, 2) for tensor in state._finished().tensors]
    psi = TenpyMPS.from_Bflat([site] * SITES, tensors, form=None, unit_cell_width=SITES)
    psi.canonical_form()
    truncation = {"chi_max": state._solver.method.max_bond, "svd_min": 1e-10}
    options |= {"dt": DT, "order": 2, "trunc_params": truncation, "max_trunc_err": 1}
    runner = engine(psi, NearestNeighborModel(lattice, [None, *bonds]), options)
    runner.calc_U(2, DT)
    return lambda: runner.evolve(STEPS, DT).eps


def quimb(state):
    terms = {(i, i + 1): g for i, g in enumerate(generators(state))}
    options = {"max_bond": state._solver.method.max_bond, "cutoff": CUTOFF, "renorm": False}
    runner = qtn.TEBD(
        state.to_mps(), qtn.LocalHam1D(SITES, terms), dt=DT, split_opts=options, progbar=False
    )

    def steps():
        runner.update_to(STEPS * DT, order=2)
        return -2 * np.log(abs(runner.pt.norm()))

    return steps


def tenpy_qr(eig, expand):
    """Its discarded weight costs extra to compute, so that is done in a run that is not timed."""
    engine = partial(tenpy, engine=tebd.QRBasedTEBDEngine, use_eig_based_svd=eig, cbe_expand=expand)
    return partial(engine, compute_err=False), partial(engine, compute_err=True)


ENGINES = {
    "mpsltpq": (ours, ours),
    "TeNPy, SVD": (tenpy, tenpy),
    "TeNPy, QR": tenpy_qr(eig=False, expand=0.1),
    "TeNPy, QR with eig": tenpy_qr(eig=True, expand=0.1),
    "TeNPy, QR with eig, least expansion": tenpy_qr(eig=True, expand=0.001),
    "quimb": (quimb, quimb),
    "mpsltpq on two cores": (partial(ours, cores=2), ours),
}


def seconds_per_step(steps):
    start = time.perf_counter()
    steps()
    return (time.perf_counter() - start) / STEPS


def compare(bond):
    state = saturated_state(bond)
    discarded = {name: accurate(state)() for name, (_, accurate) in ENGINES.items()}
    seconds = {name: [] for name in ENGINES}
    for _ in range(REPEATS):
        for name, (fast, _) in ENGINES.items():
            seconds[name].append(seconds_per_step(fast(state)))
    print(f"\n{f'bond {bond}':36}  seconds: median (range)  time / ours  discarded / SVD")
    for name, runs in seconds.items():
        ratio = statistics.median(np.divide(runs, seconds["mpsltpq"]))
        print(
            f"{name:36}  {statistics.median(runs):7.3f} ({min(runs):.3f}-{max(runs):.3f}) "
            f"{ratio:14.2f} {discarded[name] / discarded['TeNPy, SVD']:16.3f}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="tenpy|quimb")
    with using_cores(1):
        for bond in map(int, sys.argv[1:] or (64, 128)):
            compare(bond)
