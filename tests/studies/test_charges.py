import json

import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.files.study_file import plan_study, read_study
from mpsltpq.model.chain import system_of
from mpsltpq.running.loop import execute
from tests.pace import one_slow
from validation.free_fermions import hopping_chain


@pytest.mark.quick_cases(2)
@one_slow("cyclic", False, True)
@pytest.mark.parametrize(
    "method",
    [lt.MPS(max_bond=16, initial_bond=4, companion=False), lt.Ensemble(max_bond=32)],
    ids=repr,
)
def test_steps_in_beta_and_mu_match_free_fermions(method, cyclic):
    beta, mu, times = np.repeat([0.4, 0.6], 12), np.repeat([0.3, -0.1], 12), [0, 0.7]
    chain = lt.models.t_v(24, v=0, cyclic=cyclic)
    run = lt.relax(
        chain,
        beta,
        times,
        potentials={"particles": mu},
        method=method,
        samples=12,
        seed=1,
        workers=1,
    )
    for name, expected in hopping_chain(beta, mu, times, cyclic).items():
        assert run[f"{name}_error"].mean() < 0.1 * np.ptp(expected)
        assert (abs(run[name] - expected) < 5 * run[f"{name}_error"] + 2e-4).all()


@pytest.mark.parametrize("method", [lt.MPS(), lt.Dense(), lt.Ensemble()], ids=repr)
def test_a_spin_step_at_infinite_temperature_with_further_observables(method):
    step = np.repeat([0.4, -0.4], 3)
    run = lt.relax(
        lt.models.xxz(6),
        0,
        [0],
        beta_potentials={"spin": step},
        observables={"bond": "Sz Sz", "doubled": {"Z": 1}},
        method=method,
        samples=32,
        seed=1,
        paired=True,
        workers=1,
    ).isel(time=0)
    spin = np.tanh(step / 2) / 2
    for name, expected in (
        ("spin", spin),
        ("doubled", 2 * spin),
        ("bond", np.r_[spin[1:] * spin[:-1], 0]),
    ):
        assert (abs(run[name] - expected) <= 4 * run[f"{name}_error"] + 1e-9).all()
    assert run["spin_error"].max() < 0.01
    np.testing.assert_array_equal(run["spin_beta_mu"], step)


@pytest.mark.slow
def test_the_companion_watches_a_charge_where_the_energy_shows_nothing():
    chain = lt.Chain(24, {"Sx Sx": 1, "Sy Sy": 1}, charges={"spin": {"Sz": 1}})
    step, times = np.repeat([1.0, -1.0], 12), [0, 8]
    with pytest.warns(lt.AccuracyWarning, match="trusted only up to time 0"):
        run = lt.relax(
            chain,
            0,
            times,
            beta_potentials={"spin": step},
            method=lt.Ensemble(max_bond=16, tolerance=5e-4),
        )
    exact = hopping_chain(np.full(24, 1e-9), 1e9 * step, [0, 4], cyclic=False)["particles"] - 0.5
    assert (
        abs(run["spin"] - exact).max() / 0.5 * system_of(chain).energy.size
        < run["truncation_error"][1]
    )


@pytest.mark.slow
def test_cross_validation_and_smearing_cover_every_charge():
    chain, step = lt.models.t_v(6, cyclic=True), {"particles": np.repeat([0.5, 0], 3)}
    result = lt.cross_validate(
        chain, 0.5, np.linspace(0, 0.2, 3), potentials=step, seed=1, workers=1
    )
    assert result["passed"]
    assert 0 < abs(result["state_particles_current_gap"]).max() < 1e-3
    smooth = lt.coarse_grain(result, width=3)
    assert np.ptp(smooth["particles"].values) < np.ptp(result["particles"].values)
    np.testing.assert_allclose(smooth["particles"].sum("site"), result["particles"].sum("site"))


def test_all_of_it_can_be_written_in_a_study_file(tmp_path):
    (tmp_path / "study.toml").write_text("""
        beta = 0.5
        times = [0, 1]
        method = "ensemble"
        observables = { pair = "N N", flow = { "U D" = { imag = 1 }, "D U" = { imag = -1 } } }
        [chain]
        sites = 4
        site = { U = [[0, 0], [1, 0]], D = [[0, 1], [0, 0]], N = [[0, 0], [0, 1]] }
        charges = { Number = { N = 1 } }
        [chain.terms]
        "U D" = { real = 1, imag = 1 }
        "D U" = { real = 1, imag = -1 }
        "N I N" = { repeat = [1, 0] }
        [potentials.Number]
        profile = "ramp"
        left = 0
        right = 3
    """)
    run = execute(read_study(tmp_path / "study.toml"))
    terms = {"bdag b": 1 + 1j, "b bdag": 1 - 1j, "n I n": [1, 0]}
    chain = lt.Chain(4, terms, site="boson-1", charges={"Number": {"n": 1}})
    observables = {"pair": "n n", "flow": {"bdag b": 1j, "b bdag": -1j}}
    expected = lt.relax(
        chain,
        0.5,
        [0, 1],
        potentials={"Number": [0, 1, 2, 3]},
        observables=observables,
        method=lt.Ensemble(),
    )
    xr.testing.assert_allclose(run, expected)
    xr.testing.assert_identical(
        execute(plan_study(json.loads(run.attrs["settings"]), tmp_path)), run
    )


def test_one_table_holds_beta_and_mu(tmp_path):
    (tmp_path / "both.csv").write_text("site,beta,mu\n0,1,5\n1,2,7\n")
    (tmp_path / "study.toml").write_text("""
        times = [0]
        chain = { model = "xxz", sites = 2 }
        beta.file = "both.csv"
        potentials.spin.file = "both.csv"
    """)
    settings = read_study(tmp_path / "study.toml").spec.settings
    assert (settings["beta"], settings["beta_potentials"]) == ([1, 2], {"spin": [5, 14]})


@pytest.mark.parametrize(
    ("beta", "options", "message"),
    [
        (1, {"potentials": {"spn": 1}}, "Did you mean 'spin'"),
        (1, {"potentials": 0.5}, "potentials must map names"),
        (1, {"potentials": {"spin": [1, 2]}}, r"potentials\['spin'\] has 2 values"),
        (0, {"potentials": {"spin": 1}}, "no effect at β = 0"),
        (1, {"potentials": {"spin": 1}, "beta_potentials": {"spin": 1}}, "Keep one"),
        (1, {"observables": {"spin": "Z"}}, "a charge already"),
        (1, {"observables": {"energy_error": "Z"}}, "use the name"),
        (1, {"observables": {"flip": "S+"}}, "not Hermitian"),
    ],
)
def test_bad_input_is_refused(beta, options, message):
    with pytest.raises(lt.InputError, match=message):
        lt.relax(lt.models.xxz(6), beta, [0], **options)
