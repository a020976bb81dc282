"""Uncertainties pass through the analyses: a rough run's cover its gap from a far finer one."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import mpsltpq as lt
from tests.exact import PAPER, paper_beta

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
CHAIN = lt.Chain(6, PAPER)
ANALYSES = {
    "coarse_grain": (lambda run, eos: lt.coarse_grain(run, width=2, duration=2), "current"),
    "local_temperature": (lt.local_temperature, "temperature"),
    "exact": (lambda run, eos: lt.local_temperature(run, exact=True), "local_beta"),
    "fourier": (lambda *both: lt.fourier_conductivity(*both, start=2), "temperature_gradient"),
    "hydrodynamics": (lambda *both: lt.solve_hydrodynamics(*both, 0.05), "energy"),
}


@cache
def run_and_table(fine):
    method = lt.Ensemble(dt=0.25) if fine else lt.Ensemble(order=2, dt=0.4, tolerance=0.01)
    betas = np.linspace(1, 2, 21 if fine else 6)
    run = lt.relax(CHAIN, paper_beta(6), np.arange(9) / 2, method=method)
    return run, lt.equation_of_state(CHAIN, betas, method=method)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ANALYSES)
def test_the_uncertainty_is_about_the_gap_from_a_finer_run(name):
    analysis, variable = ANALYSES[name]
    rough, fine = (analysis(*run_and_table(fine)) for fine in (False, True))
    if name in ("local_temperature", "fourier"):  # no table is right where the profile is curved
        fine = lt.fourier_conductivity(ANALYSES["exact"][0](*run_and_table(True)), start=2)
    gap, stated = abs(rough[variable] - fine[variable]), rough[f"{variable}_uncertainty"]
    assert (gap > 2 * stated).mean() < 0.05
    assert stated.mean() < 5 * gap.mean()
    assert fine[f"{variable}_uncertainty"].mean() < stated.mean() / 4
    assert lt.error_budget(rough).loc[variable, "uncertainty"] == stated.max()


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("name", ANALYSES)
def test_an_unknown_uncertainty_stays_unknown(name):
    folder, (analysis, variable) = Path(__file__).parents[1] / "release/format_1", ANALYSES[name]
    run, eos = (lt.load(folder / f"{each}.nc") for each in ("relax", "equation_of_state"))
    result = analysis(run, eos)
    assert result[variable].notnull().any()
    assert result[f"{variable}_uncertainty"].isnull().all()


def test_the_uncertainty_of_a_conductivity_reaches_the_solution():
    run, eos = run_and_table(True)
    kubo = lt.green_kubo(CHAIN, 1.5, [0.1], method=lt.Ensemble())

    def solved(diffusivity, uncertainty):
        given = {"": diffusivity, "_error": 0, "_uncertainty": uncertainty}
        known = kubo.assign({f"plateau_diffusivity{end}": value for end, value in given.items()})
        return lt.solve_hydrodynamics(run, eos, known)

    heat = solved(0.3, 0.03)
    gap = abs(solved(0.33, 0)["energy"] - heat["energy"]).max()
    assert heat["energy_uncertainty"].max() == pytest.approx(gap.item(), rel=0.1)
    assert not heat["energy_error"].any()
