"""Fourier's law read from a run, and the heat equation laid over one."""

import numpy as np
import pytest

import mpsltpq as lt
from tests.exact import PAPER, paper_beta

QUICK = lt.Ensemble(max_bond=40)
BETAS = np.linspace(1, 2, 11)


def papers_ring():
    chain = lt.Chain(24, PAPER, cyclic=True)
    # Single sites are rough at this bond, but the analyses average over them.
    with pytest.warns(lt.AccuracyWarning, match="systematic uncertainty of current"):
        run = lt.relax(chain, paper_beta(24), np.arange(0, 25, 4), method=QUICK)
    return (
        run,
        lt.equation_of_state(lt.Chain(8, PAPER, cyclic=True), BETAS, method=QUICK),
        lt.green_kubo(lt.Chain(64, PAPER, cyclic=True), 1.5, [40], method=lt.Ensemble(max_bond=48)),
    )


@pytest.mark.slow
def test_fourier_green_kubo_and_the_heat_equation_agree_on_the_papers_chain():
    run, eos, correlated = papers_ring()
    fourier = lt.fourier_conductivity(run, eos)
    assert fourier["conductivity"] == pytest.approx(
        correlated["plateau_conductivity"].item(), rel=0.1
    )
    assert 0 < fourier["conductivity_error"] < 0.005
    assert not fourier["fitted"].sel(time=slice(0, 9)).any()
    assert fourier["local_conductivity"].sel(time=20).isnull().sum() <= 4
    heat = lt.solve_hydrodynamics(run, eos, correlated)
    assert abs(heat["energy"] - heat["quantum_energy"]).max() < 0.05 * 0.0157
    assert heat["energy_error"][-1].max() > 0


def free_spins(cyclic, beta):
    """A run and a table for e = −tanh β, to carry made-up transport."""
    chain, method = (
        lt.Chain(len(beta), {"Z": 1}, cyclic=cyclic),
        lt.Ensemble(max_bond=16, order=2, dt=1.2, companion=False),
    )
    table = lt.equation_of_state(chain, np.linspace(0.8, 1.2, 21), method=method)
    return lt.relax(chain, beta, [0, 10, 20], method=method), table


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("cyclic", [False, True])
def test_a_weak_mode_decays_at_the_exact_rate_and_fourier_reads_kappa_back(cyclic):
    shape = lt.profiles.sine if cyclic else lt.profiles.cosine
    run, eos = free_spins(cyclic, shape(12, mean=1, amplitude=1e-3))
    heat = lt.solve_hydrodynamics(run, eos, 0.05)
    rate = 0.05 * np.cosh(1) ** 2 * 2 * (1 - np.cos((1 + cyclic) * np.pi / 12))
    np.testing.assert_allclose(
        heat["local_beta"][2] - 1, np.exp(-20 * rate) * (run["beta"] - 1), atol=2e-6
    )
    assert np.ptp(heat["energy"].sum("site").values) < 1e-7
    made_up = run.assign(energy=heat["energy"], current=heat["current"])
    assert lt.fourier_conductivity(made_up, eos)["conductivity"] == pytest.approx(0.05, rel=1e-4)


def test_kappa_may_depend_on_temperature_and_a_zigzag_does_not_dilute_the_fit():
    run, eos = free_spins(True, lt.profiles.sine(24, mean=1, amplitude=0.1))
    heat = lt.solve_hydrodynamics(run, eos, lambda temperature: 0.05 * temperature)
    made_up = run.assign(energy=heat["energy"], current=heat["current"])
    fourier = lt.fourier_conductivity(made_up, eos)
    temperature = (fourier["temperature"] + fourier["temperature"].roll(site=1)) / 2
    assert abs(fourier["local_conductivity"] - 0.05 * temperature).max() < 1e-4
    made_up["energy"] = made_up["energy"] + 8e-4 * (-1) ** made_up["site"]
    assert lt.fourier_conductivity(made_up, eos)["conductivity"] == pytest.approx(
        fourier["conductivity"].item(), rel=0.01
    )


@pytest.mark.slow
def test_a_gradient_lost_in_the_noise_gives_no_conductivity():
    chain = lt.Chain(6, PAPER, cyclic=True)
    run = lt.relax(chain, 1.5, [0, 12], method=lt.Dense(), samples=64, seed=1, workers=1)
    with pytest.warns(lt.AccuracyWarning, match="No conductivity is fitted"):
        fourier = lt.fourier_conductivity(
            run, lt.equation_of_state(chain, BETAS[::2], method=QUICK)
        )
    assert fourier["local_conductivity"].isnull().all()
    assert np.isnan(fourier["conductivity"])


@pytest.mark.filterwarnings("ignore:There is no plateau")
def test_the_heat_equation_never_extrapolates():
    chain = lt.Chain(4, PAPER)
    run = lt.relax(chain, [1.3, 1.5, 1.7, 1.5], [0, 1], method=QUICK)
    eos = lt.equation_of_state(chain, BETAS, method=QUICK)
    correlated = lt.green_kubo(chain, 1.5, [0.1], method=QUICK).assign(
        plateau_diffusivity=0.3, plateau_diffusivity_error=0.01
    )
    for table, conductivity, message in (
        (eos.sel(beta=slice(1, 1.55)), 0.05, "Tabulate it past the whole profile"),
        (eos, [correlated, correlated.assign_coords(beta=1.6)], "only from 1.5 to 1.6"),
        (eos, correlated.assign(plateau_diffusivity=np.nan), "conductivity at β = 1.5"),
        (eos, -1, "conductivity must be greater than 0"),
        (eos, lambda temperature: -temperature, "not negative"),
    ):
        with pytest.raises(lt.InputError, match=message):
            lt.solve_hydrodynamics(run, table, conductivity)
    with pytest.warns(lt.AccuracyWarning, match="found at beta = 1, but the run has from 1.3 to"):
        lt.solve_hydrodynamics(run, eos, correlated.assign_coords(beta=1.0))
    with pytest.raises(lt.InputError, match="coarse-grained"):
        lt.solve_hydrodynamics(lt.coarse_grain(run, width=3), eos, 0.05)
