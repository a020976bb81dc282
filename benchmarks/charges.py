"""Chains with conserved charges: beside TeNPy with its symmetries on, and beside dense tensors."""

import pickle
import warnings
from functools import partial

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from tenpy.algorithms import tebd

import mpsltpq as lt
from mpsltpq.methods.tensor_solver import Evolving
from mpsltpq.model.chain import system_of
from mpsltpq.running.resolve.solvers import solver_for
from mpsltpq.running.state import inner_state
from mpsltpq.tensor.threads import using_cores

from . import peers
from .memory import MIB, added_peak
from .step import DT, STEPS, lost_norm, ours
from .timing import in_turn, report

CHAINS = {"XXZ": partial(lt.models.xxz, delta=0.5), "Hubbard": lt.models.hubbard}
ENGINES = {
    "TeNPy, SVD": (tebd.TEBDEngine, {}),
    "TeNPy, QR": (tebd.QRBasedTEBDEngine, {"cbe_expand": 0.1}),
    "TeNPy, QR with eig": (tebd.QRBasedTEBDEngine, {"cbe_expand": 0.1, "use_eig_based_svd": True}),
}


def saturated_state(chain, bond):
    method = lt.MPS(
        max_bond=bond, initial_bond=bond // 4, order=2, dt=DT, symmetric=True, companion=False
    )
    return lt.prepare(chain, 0.5, method=method, seed=1).evolve(3)


def tenpy(chain, psi, bond, name, compute_err=False):
    engine, options = ENGINES[name]
    options = options | peers.tenpy_options(bond, lt.MPS.default_cutoff)
    options |= {"compute_err": compute_err} if engine is tebd.QRBasedTEBDEngine else {}
    runner = engine(psi.copy(), peers.tenpy_model(peers.bonds_of(chain), psi.sites[0]), options)
    runner.calc_U(2, DT)
    return lambda: runner.evolve(STEPS, DT).eps


def charged_step(bonds=(128, 256, 512), sites=32, repeats=3):
    """One real-time step at order 2, on one core. Every engine gets the same state and gates."""
    for title, model in CHAINS.items():
        for bond in bonds:
            state = saturated_state(chain := model(sites), bond)
            psi = peers.tenpy_state(state, peers.charged_site(state))
            rivals = {
                "mpsltpq": partial(ours, state),
                "mpsltpq on two cores": partial(ours, state, 2),
            }
            rivals |= {name: partial(tenpy, chain, psi, bond, name) for name in ENGINES}
            seconds, lost = in_turn(rivals, repeats)
            lost |= {name: lost_norm(state, lost[name]) for name in lost if name not in ENGINES}
            lost |= {n: tenpy(chain, psi, bond, n, True)() for n in ENGINES if "QR" in n}
            shares = {name: each / lost["TeNPy, SVD"] for name, each in lost.items()}
            seconds = {name: runs / STEPS for name, runs in seconds.items()}
            report(f"{title}, bond {bond}", seconds, "discarded / SVD's", shares)


def our_steps(chain, method, saved):
    engine = solver_for(method, system_of(chain)).stepper
    return engine.settled(
        engine.evolved(Evolving.unpacked(saved, engine.solver.sectors), STEPS * DT)
    )


def their_steps(chain, bond, saved):
    return tenpy(chain, saved, bond, "TeNPy, SVD")()


def peaks(work, small, large):
    """A small state first loads all the code."""
    warnings.simplefilter("ignore")
    with using_cores(1):
        work(pickle.loads(small))
        return added_peak(lambda: work(pickle.loads(large)))


def charged_memory(bond=512, sites=32):
    """The peak that a state and two steps add to a process of its own. This part needs Linux."""
    for title, model in CHAINS.items():
        chain = model(sites)
        states = [saturated_state(chain, each) for each in (8, bond)]
        method = inner_state(states[1]).solver.method
        packed = [Evolving(inner_state(state).finished()).packed() for state in states]
        converted = [peers.tenpy_state(state, peers.charged_site(state)) for state in states]
        for name, work, saved in (
            ("mpsltpq", partial(our_steps, chain, method), packed),
            ("TeNPy", partial(their_steps, chain, bond), converted),
        ):
            with ProcessPoolExecutor(1) as pool:
                added = pool.submit(peaks, work, *map(pickle.dumps, saved)).result()
            print(f"{title}, bond {bond}, {name}: {added / MIB:.0f} MiB", flush=True)


def charged_job(bond=256, sites=24, stop=12):
    """XXZ with a step in β and βμ, on one core. Errors are from blocks at 1.5 times the bond."""
    chain, times = CHAINS["XXZ"](sites), np.linspace(0, stop, 7)
    profiles = {"beta": lt.profiles.step(sites, left=0.3, right=0.6), "times": times}
    profiles["beta_potentials"] = {"spin": lt.profiles.step(sites, left=0.2, right=-0.2)}
    run = partial(lt.relax, chain, **profiles, workers=1, progress=False)
    best = run(method=lt.Ensemble(max_bond=3 * bond // 2, symmetric=True, companion=False))
    forms = {"symmetric": True, "dense": False}
    rivals = {
        name: lambda form=form: partial(run, method=lt.Ensemble(max_bond=bond, symmetric=form))
        for name, form in forms.items()
    }
    seconds, found = in_turn(rivals, 1)
    names = "energy", "current", "spin", "spin_current"
    errors = {
        form: max(abs(own[name] - best[name]).max() / own.attrs[f"signal_{name}"] for name in names)
        for form, own in found.items()
    }
    report(f"Ensemble, bond {bond}", seconds, "largest error over its signal", errors)

    early = partial(run, times=times[:3], samples=8, seed=1)
    for own in (bond // 4, bond):
        rivals = {
            name: lambda method=lt.MPS(max_bond=own, symmetric=form): partial(early, method=method)  # noqa: B008
            for name, form in forms.items()
        }
        seconds, found = in_turn(rivals, 1)
        report(f"MPS, bond {own}", seconds, "", {})
        for name in names:
            # Noise rules, and its square falls in proportion to the time that is spent.
            costs = [seconds[f][0] * (found[f][f"{name}_uncertainty"] ** 2).mean() for f in forms]
            print(f"at equal uncertainty of {name}, dense takes {costs[1] / costs[0]:.2f} as long")
