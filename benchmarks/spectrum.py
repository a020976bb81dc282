"""S(q, ω) of the Heisenberg chain, beside TeNPy's purification."""

from functools import partial

import numpy as np
from tenpy.algorithms.purification import PurificationTEBD
from tenpy.models.spins import SpinChain
from tenpy.networks.purification_mps import PurificationMPS

import mpsltpq as lt

from . import peers
from .timing import in_turn, report

SITES, BETA, STEP = 64, 2, 0.75
TIMES = STEP * np.arange(21)


def ours(bond, **options):
    chain, method = lt.models.xxz(SITES, delta=1), lt.Ensemble(max_bond=bond, companion=False)
    options |= {"method": method, "workers": 1, "progress": False}
    return lt.correlations(chain, BETA, TIMES, "Sz", "Sz", **options)


def purified(bond, conserve):
    """The ancillas evolve backwards, so the thermal state stands still and only Sz|ψ⟩ evolves."""
    model = SpinChain({"L": SITES, "S": 0.5, "conserve": conserve, "bc_MPS": "finite"})
    thermal = PurificationMPS.from_infiniteT(model.lat.mps_sites(), unit_cell_width=SITES)
    options = peers.tenpy_options(bond, 1e-9)
    cooler = PurificationTEBD(thermal, model, dict(options))
    cooler.calc_U("4_opt", BETA / 4, "imag")
    for _ in range(2):
        cooler.evolve(1, None)
        thermal.canonical_form()
    perturbed = thermal.copy()
    perturbed.apply_local_op(SITES // 2, 2 * perturbed.sites[0].Sz, unitary=True)
    engine = PurificationTEBD(perturbed, model, options | {"disentangle": "backwards"})
    engine.calc_U("4_opt", STEP)
    values = [_transitions(thermal, perturbed)]
    for _ in TIMES[1:]:
        engine.evolve(1, STEP)
        values.append(_transitions(thermal, perturbed))
    return np.array(values) / 2


def _transitions(bra, ket):
    """⟨bra|Sz(n)|ket⟩ on every site, in one pass each way."""
    bras, kets = (
        [psi.get_B(n).transpose(["vL", "p", "q", "vR"]).to_ndarray() for n in range(SITES)]
        for psi in (bra, ket)
    )
    rights = [np.ones((1, 1))]
    for a, b in zip(bras[:0:-1], kets[:0:-1], strict=True):
        rights.append(a.conj().reshape(len(a), -1) @ (b @ rights[-1].T).reshape(len(b), -1).T)
    left, values, spin = np.ones((1, 1)), [], ket.sites[0].Sz.to_ndarray().diagonal()
    for a, b, right in zip(bras, kets, rights[::-1], strict=True):
        carried = np.tensordot(left, b, 1)
        values.append(np.vdot(a, carried @ right.T * spin[:, None, None]))
        left = np.tensordot(a.conj(), carried, ((0, 1, 2), (0, 1, 2)))
    return values


def spectrum():
    """64 sites at β = 2, to t = 15, on one core. Errors are from Ensemble at bond 80."""
    reference = ours(80)

    def transformed(values):
        run = reference.assign(correlation=(("time", "site"), np.asarray(values)))
        return lt.structure_factor(run)["structure_factor"].values

    runs = {f"mpsltpq, bond {bond}": lambda b=bond: ours(b)["correlation"] for bond in (24, 40)}
    runs["mpsltpq, bond 40, forwards only"] = lambda: ours(40, last_time=100)["correlation"]
    for bond, conserve in ((40, "Sz"), (40, None), (72, "Sz")):
        runs[f"TeNPy, bond {bond}, conserving {conserve}"] = partial(purified, bond, conserve)
    seconds, found = in_turn({name: lambda run=run: run for name, run in runs.items()}, 1)
    exact = transformed(reference["correlation"])
    errors = {name: np.abs(transformed(c) - exact).max() / exact.max() for name, c in found.items()}
    report("", seconds, "largest error over the peak", errors)
