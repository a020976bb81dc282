"""The infinite chain against the Bethe ansatz, free fermions, closed forms and short rings."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import least_squares

import mpsltpq as lt
from mpsltpq.cli.running import run_study
from mpsltpq.cli.summary import summary
from mpsltpq.studies.thermodynamics.cooling import Cooling
from tests.free_bands import hopping_chain, transverse_ising

HEISENBERG, ISING = lt.models.xxz(4), lt.Chain(4, {"Sz Sz": -1})
SMALL = lt.Ensemble(max_bond=16)


def alternating(first, second):
    return lt.Chain(8, {f"S{a} S{a}": {"repeat": [first, second]} for a in "xyz"})


def assert_right(table, exact, share=0.005, blur=0.0):
    """Within the share, and within three times the ±. `blur` is the error of the exact values."""
    for name, values in exact.items():
        gaps, sizes = np.abs(table[name].values - values), np.abs(values)
        own = 0.05 if name == "correlation_length" else share
        assert np.all(gaps <= own * np.maximum(sizes, sizes.max() / 20)), name
        assert np.all(gaps <= 3 * np.hypot(table[f"{name}_uncertainty"].values, blur)), name


def test_the_heisenberg_chain_is_that_of_the_bethe_ansatz():
    """The values solve Klümper's integral equations, to about 1e-5."""
    table = lt.thermodynamics(HEISENBERG, [0.2, 1, 0.1], workers=1)
    exact = {
        "energy": [-0.428398, -0.204652, -0.439725],
        "heat_capacity": [0.162348, 0.188650, 0.069979],
        "susceptibility": [0.121030, 0.136542, 0.114811],
    }
    assert_right(table, exact, blur=1e-5)
    assert table["trusted"].all() and table.attrs["accuracy_reached"] <= 0.005


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("symmetric", [None, False])
def test_so_it_is_in_a_field_with_blocks_and_without(symmetric):
    method = lt.Ensemble(max_bond=48, symmetric=symmetric)
    table = lt.thermodynamics(HEISENBERG, [0.1], fields=[1, 2], method=method, workers=1)
    exact = {
        "energy": [-0.500868, -0.745315],
        "heat_capacity": [0.088300, 0.070708],
        "magnetization": [0.133406, 0.427490],
        "susceptibility": [0.164562, 0.430871],
    }
    assert_right(table, exact, blur=1e-5)
    assert table["energy"].dims == ("temperature", "field")


def test_its_peaks_are_met_to_the_accuracy_that_is_asked():
    table = lt.thermodynamics(HEISENBERG, [0.640851, 0.48028], accuracy=1e-5, workers=1)
    assert table["susceptibility"][0] == pytest.approx(0.146926, rel=1e-5)
    assert table["heat_capacity"][1] == pytest.approx(0.349712, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The result can be trusted")
def test_the_uncertainty_holds_where_the_bond_is_far_too_small():
    table = lt.thermodynamics(HEISENBERG, [0.05, 0.025], method=SMALL, workers=1)
    exact = {"heat_capacity": [0.033858, 0.016774], "susceptibility": [0.112105, 0.110478]}
    assert_right(table, exact, share=np.inf)
    assert not table["trusted"].any()


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(
    ("chain", "flavours", "coldest"),
    [(lt.models.t_v(4, v=0, t=np.exp(0.3j)), 1, 0.3), (lt.models.hubbard(4, u=0), 2, 0.7)],
)
def test_free_fermions_have_the_values_of_their_band(chain, flavours, coldest):
    temperatures = [coldest, 1, 10]
    table = lt.thermodynamics(chain, temperatures, potentials={"particles": 0.4}, workers=1)
    assert_right(table, hopping_chain(temperatures, 0.4, flavours))
    assert ("magnetization" in table) == (flavours == 2)


def test_a_constant_beta_mu_is_a_potential_that_follows_the_temperature():
    chain = lt.models.t_v(4, v=0)
    table = lt.thermodynamics(chain, [0.5, 2], beta_potentials={"particles": 0.6}, workers=1)
    for place, temperature in enumerate([0.5, 2]):
        exact = hopping_chain([temperature], 0.6 * temperature)
        assert_right(table.isel(temperature=[place]), exact)


def test_a_field_need_not_be_conserved():
    chain, temperatures = lt.Chain(4, {"Z Z": -1}), [0.3, 1]
    table = lt.thermodynamics(chain, temperatures, fields=0.9, field_on="X", workers=1)
    assert_right(table, transverse_ising(temperatures, 0.9))


def test_the_ising_ferromagnet_is_right_however_long_its_correlations():
    beta = np.array([1, 12, 30])
    table = lt.thermodynamics(ISING, 1 / beta, workers=1)
    np.testing.assert_allclose(table["susceptibility"], beta * np.exp(beta / 2) / 4, 1e-6)
    np.testing.assert_allclose(table["correlation_length"], -1 / np.log(np.tanh(beta / 4)), 1e-4)


def test_so_it_is_in_a_field_too_weak_to_settle_it_by_going_round():
    table = lt.thermodynamics(ISING, [1 / 16], fields=2e-5, workers=1)
    bias = np.sinh(16 * 1e-5)
    assert_right(table, {"magnetization": np.array([bias / np.hypot(bias, np.exp(-8)) / 2])}, 1e-5)


def test_a_difference_in_the_field_shrinks_until_it_no_longer_saturates():
    """On two sites, the operator is no charge. Its mean is half the sum of theirs."""
    job, on = (ISING, [1 / 12]), {"Sz I": 0.5, "I Sz": 0.5}
    table = lt.thermodynamics(*job, field_on=on, workers=1)
    assert_right(table, {"susceptibility": np.array([3 * np.exp(6)])})
    with pytest.warns(lt.AccuracyWarning):
        fixed = lt.thermodynamics(*job, field_on=on, method=SMALL, workers=1)
    assert fixed["susceptibility"].isnull().all() and fixed["heat_capacity"].notnull().all()


def test_a_staggered_field_sees_the_order_of_an_antiferromagnet():
    chain = lt.Chain(4, {"Sz Sz": 1})
    table = lt.thermodynamics(chain, [0.25], field_on={"Sz": {"repeat": [1, -1]}}, workers=1)
    assert_right(table, {"susceptibility": np.array([np.exp(2)])}, 1e-6)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(
    "model",
    [
        lambda n, **ring: lt.Chain(
            n - 3, {"Z Z": {"repeat": [0.5, 0.2, -0.3]}, "X": 0.4, "I": 1}, **ring
        ),
        lt.models.ladder,
        lt.models.j1_j2,
        lambda n, **ring: lt.Chain(
            n // 2, {"bdag b": -0.4, "b bdag": -0.4, "n*n": 1}, site="boson-2", **ring
        ),
    ],
)
def test_a_warm_chain_is_a_ring_that_is_traced_in_full(model):
    table = lt.thermodynamics(model(12), [3], accuracy=1e-4, workers=1)
    ring = lt.equation_of_state(model(12, cyclic=True), [1 / 3], method=lt.Exact(), workers=1)
    for name in ("energy", "heat_capacity", "entropy"):
        np.testing.assert_allclose(table[name], ring[name], rtol=1e-3)
    if "site" in table.dims:
        own = ring["site_energy"].isel(site=table["site"])
        np.testing.assert_allclose(table["site_energy"], own, atol=1e-5)


@pytest.mark.parametrize(("units", "kelvin"), [("K", 1), ("meV", 11.604518)])
def test_dimers_in_the_units_of_a_laboratory(units, kelvin):
    """With μB/kB = 0.671714 K/T and N μB²/kB = 0.375148 emu K/mol."""
    temperatures, g, tesla = np.array([1.0, 4.0]), 2.2, 1.5
    chain = alternating(5 / kelvin, 0)
    table = lt.thermodynamics(chain, temperatures, fields=tesla, units=units, g=g, workers=1)
    spins = np.array([0, 1, 0, -1])
    levels = np.array([-3.75, 1.25, 1.25, 1.25]) - g * 0.671714 * tesla * spins
    weights = np.exp(-levels / temperatures[:, None])
    weights /= weights.sum(axis=1, keepdims=True)
    spread, fluctuation = (weights @ x**2 - (weights @ x) ** 2 for x in (levels, spins))
    exact = {
        "energy": weights @ levels / kelvin,
        "magnetization": g * weights @ spins,
        "heat_capacity": 8.314463 * spread / temperatures**2,
        "susceptibility": 0.375148 * g**2 * fluctuation / temperatures,
    }
    for name, values in exact.items():
        np.testing.assert_allclose(table[name], values / 2, rtol=1e-5)
    assert table["susceptibility"].attrs["units"] == "emu/mol"
    assert table["energy_uncertainty"].attrs["units"] == units
    assert not table["correlation_length"].any()


def test_an_optimiser_finds_the_couplings():
    def heat_capacity(couplings):
        method = lt.Ensemble(max_bond=12, companion=False)
        table = lt.thermodynamics(alternating(*couplings), [0.3, 1], method=method, workers=1)
        return table["heat_capacity"].values

    measured = heat_capacity([1, 0.3])
    fit = least_squares(
        lambda x: heat_capacity(x) - measured, [1.1, 0.4], diff_step=1e-3, max_nfev=6
    )
    np.testing.assert_allclose(fit.x, [1, 0.3], atol=1e-3)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("coupling", [0.3, {"repeat": [0.3, 0.1]}])
def test_it_serves_as_the_table_of_a_ring(coupling):
    chain = lt.Chain(8, {"Z Z": coupling, "X": 0.3}, cyclic=True)
    table = lt.thermodynamics(chain, 1 / np.linspace(0.3, 0.7, 6), method=SMALL, workers=1)
    run = lt.relax(chain, 0.47, [0, 1], method=lt.Exact(), workers=1)
    np.testing.assert_allclose(lt.local_temperature(run, table)["local_beta"], 0.47, rtol=1e-3)
    flow = lt.solve_hydrodynamics(run, table, 0.1)
    np.testing.assert_allclose(flow["energy"], run["energy"], atol=1e-4)

    other = lt.thermodynamics(ISING, [1, 2, 3], workers=1)
    with pytest.raises(lt.InputError, match="but the run is for"):
        lt.local_temperature(run, other)
    cut = lt.relax(lt.Chain(4, {"Sz Sz": -1}), 0.5, [0], method=lt.Exact(), workers=1)
    with pytest.raises(lt.InputError, match="ends of an open chain"):
        lt.local_temperature(cut, other)


def test_a_stopped_run_goes_on_to_the_same_result(tmp_path, monkeypatch):
    job = {"temperatures": [2, 1, 0.5], "fields": 0.3, "method": SMALL, "workers": 1}
    whole, read, stops = lt.thermodynamics(HEISENBERG, **job), Cooling.read, []

    def interrupted(task, stop, states):
        stops.append(stop)
        if len(stops) == 3:
            raise KeyboardInterrupt
        return read(task, stop, states)

    monkeypatch.setattr(Cooling, "read", interrupted)
    with pytest.raises(KeyboardInterrupt):
        lt.thermodynamics(HEISENBERG, **job, checkpoint=tmp_path)
    xr.testing.assert_identical(lt.thermodynamics(HEISENBERG, **job, checkpoint=tmp_path), whole)
    assert stops[3] == 2


@pytest.mark.slow
def test_fields_run_in_parallel():
    job = {"temperatures": [1], "fields": [0, 0.5, 1], "method": SMALL}
    tables = (lt.thermodynamics(HEISENBERG, **job, workers=count) for count in (1, 2))
    xr.testing.assert_allclose(*tables)


def test_a_study_file_gives_the_same_with_a_summary_and_a_plot(tmp_path):
    (tmp_path / "study.toml").write_text(
        'study = "thermodynamics"\nunits = "K"\nfields = { stop = 2, step = 1 }\n'
        'temperatures = [1, 2]\nchain = { sites = 4, terms = { "Sz Sz" = -1 } }'
    )
    options = {"overwrite": False, "scheduler": None, "dry_run": False}
    run_study(tmp_path / "study.toml", tmp_path / "out.nc", {"workers": 1}, {}, **options)
    table = lt.load(tmp_path / "out.nc")
    own = lt.thermodynamics(ISING, [1, 2], fields=[0, 1, 2], units="K", workers=1)
    xr.testing.assert_identical(table, own)
    assert "susceptibility in emu/mol" in summary(table)
    for against, label in ((None, "field $h$ in T"), ("temperature", "temperature $T$ in K")):
        axes = lt.plot.thermodynamics(table, against=against)
        assert [ax.get_xlabel() for ax in axes if ax.has_data()] == [label] * 3
        plt.close()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"temperatures": [1, 0]}, "temperatures holds 0"),
        ({"temperatures": [-1]}, "temperatures holds -1"),
        ({"temperatures": [np.inf]}, "temperatures is inf"),
        ({"temperatures": [1e-12]}, "1 / temperatures reaches"),
        ({"units": "eV"}, "units cannot be 'eV'"),
        ({"g": 2}, "g needs units"),
        ({"units": "K", "g": 0}, "g must be greater than 0"),
        ({"fields": [1, 1]}, "fields must hold"),
        ({"fields": np.arange(300)}, "The limit is 200"),
        ({"field_on": "S+"}, "In field_on: The terms are not Hermitian"),
        ({"field_on": 3}, "field_on must be a word"),
        ({"field_on": "Sx", "potentials": {"spin": 1}}, "does not conserve 'spin'"),
        ({"potentials": {"spin": [1, 2]}}, "must be a finite real number"),
        ({"method": lt.MPS()}, "needs method=Ensemble"),
        ({"shard": "1/2"}, "shard"),
        ({"chain": lt.models.xxz(4, j=[1, 2, 3])}, "do not repeat"),
        ({"chain": lt.models.ion_chain(8)}, "no long-range terms"),
        ({"chain": lt.models.fsim_circuit(4)}, "needs an energy"),
        ({"chain": lt.models.t_v(4), "fields": 1}, "has no Sz"),
    ],
)
def test_bad_input_is_refused_by_name(changes, words):
    with pytest.raises(lt.InputError, match=words):
        lt.thermodynamics(**{"chain": HEISENBERG, "temperatures": [1]} | changes)
