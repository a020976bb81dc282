"""Ensemble beside itself with a full SVD, and beside a purification."""

from functools import partial
from unittest.mock import patch

import numpy as np
from tenpy.algorithms.purification import PurificationTEBD
from tenpy.networks.purification_mps import PurificationMPS

import mpsltpq as lt

from . import peers
from .timing import in_turn, paper, report


def ours(chain, beta, times, bond):
    method = lt.Ensemble(max_bond=bond, companion=False)
    return peers.our_values(lt.relax(chain, beta, times, method=method, workers=1, progress=False))


def isometry_by_svd(theta, guess):
    return np.linalg.svd(theta, full_matrices=False)[2][: len(guess)]


def ensemble():
    """A ring of 64 to t = 40 at bond 64, on one core."""
    run = partial(ours, *paper(64, cyclic=True), np.arange(0, 41, 20), 64)
    with_svd = patch("mpsltpq.tensor.update.iterated_isometry", isometry_by_svd)(run)
    # The compiled update would take every full bond before that.
    with_svd = patch("mpsltpq.running.resolve.solvers.can_compile", lambda: False)(with_svd)
    seconds, found = in_turn({"mpsltpq": lambda: run}, 1)
    slow, by_svd = in_turn({"with a full SVD at each bond": lambda: with_svd}, 1)
    gap = np.abs(found["mpsltpq"] - by_svd["with a full SVD at each bond"]).max()
    report("bond 64", seconds | slow, "largest gap between them", {"mpsltpq": gap})


def purified(chain, beta, times, bond):
    """With the ancillas evolved backwards, which is TeNPy's best disentangler here."""
    psi = PurificationMPS.from_infiniteT([peers.SITE] * chain.sites, unit_cell_width=chain.sites)
    options = peers.tenpy_options(bond, 1e-14)
    model = peers.tenpy_model(peers.bonds_of(chain, beta / 2))
    cooler = PurificationTEBD(psi, model, dict(options))
    cooler.calc_U("4_opt", 0.5, "imag")
    for _ in range(2):
        cooler.evolve(1, None)
        psi.canonical_form()
    model = peers.tenpy_model(peers.bonds_of(chain))
    engine = PurificationTEBD(psi, model, options | {"disentangle": "backwards"})
    engine.calc_U("4_opt", 1.0)
    values = [peers.tenpy_values(psi, chain)]
    for steps in np.diff(times):
        engine.evolve(int(steps), 1.0)
        values.append(peers.tenpy_values(psi, chain))
    return np.array(values)


def purification():
    """An open chain of 32 to t = 20, on one core. Errors are from Ensemble at bond 128."""
    study = (*paper(32), np.arange(0, 21, 2))
    reference = ours(*study, 128)
    runs = {f"mpsltpq, bond {bond}": partial(ours, *study, bond) for bond in (32, 16, 64)}
    runs |= {f"TeNPy, bond {bond}": partial(purified, *study, bond) for bond in (8, 16, 32)}
    seconds, found = in_turn({name: lambda run=run: run for name, run in runs.items()}, 2)
    errors = {name: np.abs(each - reference).max() for name, each in found.items()}
    report("", seconds, "largest site error", errors)
