"""What is trusted, and what is not."""

import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.linalg import expm

import mpsltpq as lt
from mpsltpq.methods.interface import Purpose
from mpsltpq.model.chain import system_of
from mpsltpq.running.resolve.solvers import solver_for
from mpsltpq.uncertainty.convergence_runs import within_light_cone
from tests.inside import raw

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
HOPPING = {"cdag c": -1, "c cdag": 1}


def wall(**settings):
    """A weak step in the spin, whose energy signal is of second order."""
    step = {"spin": lt.profiles.step(10, left=0.1, right=-0.1)}
    method = lt.Ensemble(max_bond=16, **settings)
    chain = lt.models.xxz(10, delta=2)
    return lt.relax(chain, 0, [0, 1, 3], beta_potentials=step, method=method, workers=1)


def test_a_rough_variable_does_not_condemn_a_good_one():
    with pytest.warns(lt.AccuracyWarning, match=r"Only (energy, )?current lost trust") as caught:
        run = wall()
    assert "spin" not in str(caught[0].message)
    assert run["spin_trusted"].all()
    assert not run["current_trusted"].all()
    assert (run["trusted"] == run["current_trusted"] & run["energy_trusted"]).all()
    drawn = [lt.plot.relaxation(run, charge=name)[1] for name in ("spin", "energy")]
    assert [any(line.get_linestyle() == "--" for line in ax.lines) for ax in drawn] == [False, True]
    plt.close("all")


def test_only_a_tolerance_that_is_given_ends_trust():
    job = lt.models.xxz(8, delta=0.5), lt.profiles.step(8, left=0.2, right=2), [0, 2, 3]
    default, given = (
        lt.relax(*job, method=lt.Ensemble(max_bond=16, **own), workers=1)
        for own in ({}, {"tolerance": 0.002})
    )
    beyond = default["truncation_error"] > default.attrs["allowed_error"]
    assert (beyond & default["energy_trusted"]).any()
    assert not (beyond & given["energy_trusted"]).any()
    assert default["energy"].equals(given["energy"])


@pytest.mark.parametrize("options", [{"method": lt.MPS(companion=False)}, {"samples": 1}])
def test_what_has_no_known_uncertainty_is_not_trusted(options):
    run = lt.relax(lt.models.dm_ising(4), [1, 1, 2, 2], [0], seed=1, workers=1, **options)
    assert run["energy_uncertainty"].isnull().all()
    assert not run["energy_trusted"].any()


def test_a_particle_on_a_ring_is_trusted_until_it_has_gone_round():
    chain = lt.Chain(16, HOPPING, site="fermion", cyclic=True, charges={"q": {"n": 1}})
    run = lt.relax(
        chain, lt.states.product(np.eye(16, dtype=int)[8]), [1, 4], method=lt.MPS(), workers=1
    )
    hops = np.roll(np.eye(16), 1, axis=0)
    exact = [np.abs(expm(1j * time * (hops + hops.T))[8]) ** 2 for time in (1, 4)]
    assert run["q_trusted"].values.tolist() == [True, False]
    assert (np.abs(raw(run, "q") - exact) < 2 * run["q_uncertainty"] + 1e-6).all()


def test_a_state_that_is_entangled_across_the_closing_bond_shows_that():
    wave = np.zeros(2**16)
    wave[2 ** np.arange(16)] = 1
    run = lt.relax(
        lt.Chain(16, HOPPING, site="fermion", cyclic=True), wave, [0], method=lt.MPS(), workers=1
    )
    assert (np.abs(run["energy_raw"] + 1 / 8) <= 2 * run["energy_uncertainty"]).all()
    assert not run["trusted"].any()


@pytest.mark.slow
def test_a_cold_ring_is_within_its_uncertainty_of_the_published_energy():
    ring, method = lt.models.xxz(16, cyclic=True), lt.Ensemble(max_bond=32, symmetric=False)
    table = lt.equation_of_state(ring, temperatures=[0.2], method=method, workers=1)
    assert abs(table["energy"] + 0.429246) < 2 * table["energy_uncertainty"] < 0.01  # Sandvik's


def test_a_gap_from_the_ring_counts_in_full_only_once_signals_can_have_gone_round():
    system = system_of(lt.models.xxz(64, cyclic=True))
    solver, own = solver_for(lt.Ensemble(), system, Purpose.UNIFORM), np.ones((1, 3))
    ring = {"x": own + np.array([1e-8, 0.1, 0.1])}
    found = within_light_cone(solver, np.array([0, 5, 100]), {"x": own}, ring)
    np.testing.assert_allclose(found["x"] - 1, [[1e-8, 1e-4, 0.1]], rtol=1e-3)


@pytest.mark.parametrize("method", [lt.MPS(max_bond=4), lt.Ensemble(max_bond=16)], ids=repr)
def test_the_runs_that_measure_errors_change_no_value(method):
    job = lt.models.dm_ising(6), np.linspace(0.5, 2, 6), [0, 2]
    options = {"samples": 2, "seed": 1, "paired": False, "workers": 1}
    with warnings.catch_warnings(action="ignore"):
        measured = lt.relax(*job, method=method, **options)
    bare = lt.relax(*job, method=replace(method, companion=False), **options)
    np.testing.assert_array_equal(measured["energy"], bare["energy"])
    assert measured["energy_uncertainty"].notnull().all()
    assert bare["energy_uncertainty"].isnull().all()


@pytest.mark.parametrize("tolerance", [None, 2e-4])
def test_a_state_is_trusted_for_as_long_as_a_run_that_has_no_signal(tolerance):
    chain, times = lt.models.dm_ising(8), np.arange(7)
    method = lt.MPS(max_bond=6, initial_bond=2, tolerance=tolerance)
    start = lt.prepare(chain, 0, method=method, seed=1)
    by_state = [start.evolve(time).trusted for time in times]
    errors = np.array([start.evolve(time).truncation_error for time in times])
    allowed = (tolerance or 2e-3) * system_of(chain).energy.size
    assert by_state == list(errors <= allowed) and by_state[0] and not by_state[-1]
