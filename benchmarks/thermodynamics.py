"""χ and C of the infinite Heisenberg chain, beside TeNPy's infinite purification."""

from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline
from tenpy.algorithms.purification import PurificationTEBD
from tenpy.models.spins import SpinChain
from tenpy.networks.purification_mps import PurificationMPS

import mpsltpq as lt
from validation.bethe import heisenberg

from . import peers
from .timing import in_turn, report

TEMPERATURES = np.geomspace(5, 0.05, 40)
# In so weak a field one cooling gives both, and the magnetisation needs a smaller bond than a sum
# of correlations would. The step is the longest of ours.
FIELD, STEP = 2e-3, 0.43


def ours(temperatures, **options):
    table = lt.thermodynamics(lt.models.xxz(8), temperatures, workers=1, progress=False, **options)
    return table["susceptibility"].values, table["heat_capacity"].values


def purified(temperatures, bond):
    """C is the slope of a spline through the energies, which takes two more at each end."""
    model = SpinChain({"L": 2, "S": 0.5, "hz": FIELD, "conserve": "Sz", "bc_MPS": "infinite"})
    state = PurificationMPS.from_infiniteT(model.lat.mps_sites(), "infinite", unit_cell_width=2)
    cooler = PurificationTEBD(state, model, peers.tenpy_options(bond, 1e-14))
    ratio = temperatures[0] / temperatures[1]
    betas, rows = ratio ** np.arange(-2, len(temperatures) + 2) / temperatures[0], []
    for change in np.diff(betas, prepend=0) / 2:
        steps = int(np.ceil(change / STEP))
        cooler.calc_U("4_opt", change / steps, "imag")
        cooler.evolve(steps, None)
        state.canonical_form()
        rows.append([np.mean(model.bond_energies(state)), np.mean(state.expectation_value("Sz"))])
    energy, spin = np.transpose(rows)
    slope = make_interp_spline(np.log(betas), energy, 5)(np.log(betas), 1)
    return spin[2:-2] / FIELD, -(betas * slope)[2:-2]


def thermodynamics(temperatures=TEMPERATURES, bonds=(128, 192)):
    """40 temperatures down to J/20, on one core. Errors are from the Bethe ansatz."""
    ours([1])  # loads the compiled code
    unchecked = lt.Ensemble(max_bond=bonds[-1], companion=False)
    runs = {
        "mpsltpq, the plain call, with its ±": partial(ours, temperatures),
        f"mpsltpq, bond {bonds[-1]}, without": partial(ours, temperatures, method=unchecked),
        **{f"TeNPy, bond {bond}": partial(purified, temperatures, bond) for bond in bonds},
    }
    seconds, found = in_turn({name: lambda run=run: run for name, run in runs.items()}, 1)
    exact = np.transpose([heisenberg(each)[-2:] for each in temperatures])
    errors = {name: np.abs(values / exact - 1).max() for name, values in found.items()}
    report("", seconds, "largest relative error", errors)
