"""The spreading of one spin in a chain of ions beside TeNPy, and the cost against the length."""

import time
import tracemalloc
from functools import partial

import numpy as np
from scipy.optimize import least_squares
from tenpy.algorithms.mpo_evolution import ExpMPOEvolution
from tenpy.algorithms.tdvp import TwoSiteTDVPEngine
from tenpy.linalg import np_conserved
from tenpy.models.lattice import Chain
from tenpy.models.model import CouplingModel, MPOModel
from tenpy.networks.mps import MPS
from tenpy.networks.site import Site

import mpsltpq as lt

from . import peers
from .timing import in_turn, report

POWER, TIMES = 1.5, np.arange(0, 6.1, 1.5)
SZ, RAISING = np.diag([0.5, -0.5]), np.eye(2, k=1)


def ours(sites, bond, dt):
    method = lt.Ensemble(max_bond=bond, dt=dt, companion=False)
    chain, options = lt.models.ion_chain(sites, power=POWER), {"workers": 1, "progress": False}
    return lt.correlations(chain, 0, TIMES, "Sz", "Sz", method=method, **options)["correlation"]


def _exponentials(sites, count=4):
    """The heights and the decays that fit the power law, about as closely as our channels do."""
    distances = np.arange(1, sites)

    def fit(logs):
        columns = np.exp(-np.outer(distances, np.exp(logs)))
        heights = np.linalg.lstsq(columns, distances**-POWER, rcond=None)[0]
        return heights, (columns @ heights - distances**-POWER) * np.sqrt(sites - distances)

    logs = least_squares(lambda logs: fit(logs)[1], np.linspace(1, -3, count)).x
    return zip(fit(logs)[0], np.exp(-np.exp(logs)), strict=True)


def _doubled_model(sites):
    """A spin and its ancilla on each site, which evolves backwards. Their Sz is conserved."""
    leg = np_conserved.LegCharge.from_qflat(np_conserved.ChargeInfo([1]), [0, 1, -1, 0])
    raising = {"A": np.kron(RAISING, np.eye(2)), "B": np.kron(np.eye(2), RAISING)}
    site = Site(leg, sort_charge=True, **raising, **{f"{k}d": m.T for k, m in raising.items()})
    model = CouplingModel(Chain(sites, site, bc="open", bc_MPS="finite"))
    for height, decay in _exponentials(sites):
        for name, sign in (("A", 1), ("B", -1)):
            for pair in ((name, f"{name}d"), (f"{name}d", name)):
                model.add_exponentially_decaying_coupling(sign * height / 2, decay, *pair)
    return MPOModel(model.lat, model.calc_H_MPO())


def theirs(sites, bond, dt, engine, **options):
    model = _doubled_model(sites)
    [site], start = model.lat.unit_cell, [np.eye(2).ravel() / 2**0.5] * sites
    unit, spin = start[0][site.perm], (SZ.ravel() * 2**0.5)[site.perm]
    start[sites // 2] = SZ.ravel() * 2**0.5
    psi = MPS.from_product_state([site] * sites, start, dtype=complex, unit_cell_width=sites)
    options |= peers.tenpy_options(bond, 1e-12)
    evolution, values = (
        engine(psi, model, options | {"preserve_norm": False, "max_trunc_err": None}),
        [],
    )
    for moment in TIMES:
        # TDVP cannot see distant pairs in a product state, so it begins with short steps.
        is_first = bool(engine is TwoSiteTDVPEngine and moment == TIMES[1])
        for count, step in [(2, dt / 32), (3, dt * 5 / 16)] * is_first:
            evolution.run_evolution(count, step)
        if moment:
            evolution.run_evolution(round(TIMES[1] / dt) - is_first, dt)
        tensors = [psi.get_B(n).transpose(["vL", "p", "vR"]).to_ndarray() for n in range(sites)]
        done, waiting = np.zeros((0, 1)), np.ones((1, 1))
        for tensor in tensors:
            done = np.r_[done @ (unit @ tensor), waiting @ (spin @ tensor)]
            waiting = waiting @ (unit @ tensor)
        values.append(psi.norm * done[:, 0] / 4)
    return np.array(values)


ENGINES = {
    "TDVP": partial(theirs, engine=TwoSiteTDVPEngine, lanczos_params={"P_tol": 1e-8}),
    "W^II": partial(theirs, engine=ExpMPOEvolution, compression_method="zip_up", order=2),
}


def ions(sites=51):
    """⟨Sz(n, t) Sz⟩ on 51 ions at power 1.5, to t = 6, on one core. Errors are from bond 80."""
    reference = ours(sites, 80, 0.75).values
    runs = {f"mpsltpq, bond {bond}": partial(ours, sites, bond, 0.75) for bond in (32, 48)}
    for name, bond, dt in (("TDVP", 64, 0.75), ("W^II", 32, 0.25)):
        runs[f"TeNPy {name}, bond {bond}, dt {dt}"] = partial(ENGINES[name], sites, bond, dt)
    seconds, found = in_turn({name: lambda run=run: run for name, run in runs.items()}, 1)
    peaks = np.abs(reference).max(axis=1, keepdims=True)
    errors = {name: np.max(np.abs(np.asarray(c) - reference) / peaks) for name, c in found.items()}
    report("", seconds, "largest error over the peak at its time", errors)


def long_range_scaling():
    """An MPS of bond 16 at power 1.5 is prepared, evolved to t = 2 and read."""
    for sites in (50, 100, 200, 500):
        lengths = {}
        for measure in ("seconds", "MB"):
            if measure == "MB":
                tracemalloc.start()
            began, method = (
                time.perf_counter(),
                lt.MPS(max_bond=16, initial_bond=16, dt=0.5, companion=False),
            )
            lt.prepare(lt.models.ion_chain(sites), 0, method=method, seed=1).evolve(2).current()
            lengths[measure] = (
                tracemalloc.get_traced_memory()[1] / 1e6 or time.perf_counter() - began
            )
            tracemalloc.stop()
        each = (f"{v:.3g} {k}, {1e3 * v / sites / np.log(sites):.3g}" for k, v in lengths.items())
        print(f"{sites} sites: {'; '.join(each)} (each also over N log N / 1000)", flush=True)
