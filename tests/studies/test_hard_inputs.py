"""Inputs that once gave wrong numbers, each with its right value."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpsltpq as lt
from tests.exact import PAPER, ExactChain, paper_beta
from validation.exact_answers import Diagonalised

quiet = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
SERIAL = {"seed": 1, "workers": 1}


@pytest.mark.parametrize("beta", [1e-9, 1e-7, 1e-5])
@pytest.mark.parametrize("method", [lt.Ensemble(), lt.MPS()], ids=repr)
def test_a_chain_near_infinite_temperature_has_its_linear_response(method, beta):
    run = lt.relax(lt.Chain(6, PAPER), beta, [0], method=method, samples=2, **SERIAL)
    assert run["energy"][0, 2] / beta == pytest.approx(-0.2, rel=1e-4)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("sites", [6, 9])
def test_a_profile_near_infinite_temperature_flows_as_it_should(sites):
    beta, method = 1e-7 * np.linspace(1, 2, sites), lt.Ensemble(max_bond=48)
    exact = ExactChain(sites, PAPER).history(beta, [0, 2])[1]
    for paired in (True, False):
        run = lt.relax(
            lt.Chain(sites, PAPER), beta, [0, 2], method=method, paired=paired, workers=1
        )
        np.testing.assert_allclose(run["current"], exact, atol=0.01 * np.abs(exact).max())
    table = lt.equation_of_state(lt.Chain(sites, PAPER), [1e-7], method=method)
    assert table["site_energy"][0, 2] / 1e-7 == pytest.approx(-0.2, rel=1e-4)


@pytest.mark.slow
@quiet
def test_the_entropy_of_a_very_cold_chain_is_within_its_uncertainty():
    table = lt.equation_of_state(lt.models.xxz(6), [20, 100], method=lt.Ensemble())
    assert (abs(table["entropy"] - [2.91e-4, 0]) < table["entropy_uncertainty"]).all()
    assert table["entropy_uncertainty"].max() < 4e-4
    assert not table["trusted"][1]


@pytest.mark.slow
def test_a_table_and_a_run_are_read_by_their_labels():
    chain = lt.Chain(6, {"Z Z": 0.2, "X": np.linspace(0.3, 0.35, 6), "Z": 0.1}, cyclic=True)
    run = lt.relax(chain, 1.5, [0, 1], method=lt.Ensemble())
    eos = lt.equation_of_state(chain, [1.3, 1.4, 1.5, 1.6, 1.7], method=lt.Ensemble())
    backwards = {"variables": "site", "ascending": False}
    for pair in (
        (run, eos.sortby(**backwards)),
        (run.sortby(**backwards).transpose("site", ...), eos),
    ):
        np.testing.assert_allclose(lt.local_temperature(*pair)["local_beta"], 1.5, atol=1e-3)


@pytest.mark.parametrize(
    "labelled",
    [
        lambda values, index: pd.Series(values, pd.Index(index, name="site")),
        lambda values, index: xr.DataArray(values, {"site": index}),
    ],
)
def test_labelled_profiles_and_couplings_are_read_by_their_labels(labelled):
    values, order = np.linspace(1, 2, 5), [3, 0, 4, 1, 2]
    shuffled = labelled(values[order], order)
    own, plain = (
        lt.prepare(lt.models.xxz(5, j=x), x, potentials={"spin": x}, method=lt.Dense(), seed=1)
        for x in (shuffled, values)
    )
    np.testing.assert_array_equal(own.energy(), plain.energy())
    for labels, message in (([0, 1, 1, 2, 3], "label 1 twice"), (list("abcde"), "no sites")):
        with pytest.raises(lt.InputError, match=message):
            lt.prepare(lt.Chain(5, PAPER), labelled(values, labels))


def test_a_series_whose_labels_may_be_old_row_numbers_is_refused():
    column = pd.DataFrame({"x": [2, 0, 1], "j": [1, 2, 3]}).sort_values("x")["j"]
    with pytest.raises(lt.InputError, match="index that is out of order"):
        lt.Chain(3, {"X": column})
    assert list(lt.Chain(3, {"X": column.values}).terms["X"]) == [2, 3, 1]


def test_times_out_of_order_are_analysed_as_if_sorted():
    chain = lt.Chain(5, PAPER)
    run = lt.relax(chain, paper_beta(5), [0, 1, 2], method=lt.Ensemble())
    run["trusted"][2] = False
    eos = lt.equation_of_state(chain, [1, 1.5, 2], method=lt.Ensemble())
    for analysis in (
        lambda each: lt.coarse_grain(each, width=2),
        lambda each: lt.coarse_grain(each, duration=2),
        lambda each: lt.solve_hydrodynamics(each, eos, 0.05),
    ):
        xr.testing.assert_identical(analysis(run.sel(time=[0, 2, 1])), analysis(run))


def test_a_masked_value_is_refused_by_its_site():
    beta = np.ma.masked_array(np.ones(6), [0, 0, 0, 1, 0, 0])
    with pytest.raises(lt.InputError, match="beta is masked at site 3"):
        lt.relax(lt.Chain(6, PAPER), beta, [0])
    with pytest.raises(lt.InputError, match="masked at site 3"):
        lt.Chain(6, {"X": beta})
    with pytest.raises(lt.InputError, match="times is masked at position 3"):
        lt.relax(lt.Chain(6, PAPER), 1, beta.cumsum())
    with pytest.raises(lt.InputError, match="beta must be a finite"):
        lt.green_kubo(lt.Chain(6, PAPER), beta[3], [1])


def hubbard(*names):
    own = lt.models.hubbard(3)
    return lt.Chain(
        3, own.terms, site=own.site, charges={name: own.charges[name] for name in names}
    )


SWAPS = {
    "potentials": lambda names, **options: lt.equation_of_state(
        hubbard("particles", "spin"),
        [0.5, 1],
        potentials={name: {"particles": [0, 1], "spin": [0.3, 0.5, 2]}[name] for name in names},
        **options,
    ),
    "charges": lambda names, **options: lt.green_kubo(
        hubbard(*names), 1, [0.3], potentials={"particles": 1, "spin": 0.5}, **options
    ),
}


@pytest.mark.quick_cases(1)
@quiet
@pytest.mark.parametrize("swapped", SWAPS)
def test_saved_work_is_matched_by_the_names_of_its_charges(swapped, tmp_path, begun):
    study, names = SWAPS[swapped], ["particles", "spin"]
    options = {"method": lt.Dense(), "samples": 2} | SERIAL
    fresh = study(names[::-1], **options)
    study(names, checkpoint=tmp_path, **options)
    begun.clear()
    resumed = study(names[::-1], checkpoint=tmp_path, **options)
    assert not begun
    assert resumed.attrs["settings"] == fresh.attrs["settings"]
    merged = lt.merge(
        [study(names[::-1], shard="1/2", **options), study(names, shard="2/2", **options)]
    )
    for result in (resumed, merged):
        xr.testing.assert_allclose(result, fresh, atol=1e-7)


def test_a_comparison_that_the_twin_empties_is_warned_of():
    options = {"max_bonds": [4, 8], "samples": 2} | SERIAL
    with pytest.warns(lt.AccuracyWarning, match="comparison is empty"):
        lt.convergence(lt.relax, lt.Chain(6, PAPER), 1.5, [0, 1], **options)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", [lt.Ensemble(cutoff=1e-6), lt.MPS(cutoff=1e-3)], ids=repr)
def test_where_the_cutoff_ends_trust_the_advice_is_to_lower_it(method):
    chain, beta = (
        lt.Chain(16, {"Z Z": 0.3, "X": 0.25}),
        lt.profiles.sine(16, mean=1.5, amplitude=0.5),
    )
    with pytest.warns(lt.AccuracyWarning, match="Lower cutoff") as caught:
        run = lt.relax(chain, beta, [0, 2, 4], method=method, samples=2, **SERIAL)
    assert "max_bond" not in str(caught[0].message)
    assert run.attrs["truncated_by"] == "cutoff"


@pytest.mark.quick_cases(0)
@quiet
@pytest.mark.parametrize(
    ("sites", "word"),
    [
        (3, "Y Y"),
        (5, "Y I Y"),
        *(pytest.param(7, w, marks=pytest.mark.slow) for w in ("Y I Y", "Y I I Y")),
    ],
)
def test_dense_correlates_currents_on_the_shortest_rings(sites, word):
    terms = PAPER | {word: 0.3}
    chain, options = lt.Chain(sites, terms, cyclic=True), {"samples": 2**9 // 2**sites + 8} | SERIAL
    run = lt.green_kubo(chain, 0.5, [0, 0.2], method=lt.Dense(), **options)
    exact, _ = Diagonalised(sites, terms, True).current_correlation([0.5], [0, 0.2])
    assert (abs(run["correlation"] - exact) < 3 * run["correlation_uncertainty"]).all()
    assert run["correlation_uncertainty"].max() < 0.1 * exact[0]


def test_the_mps_of_a_cold_loop_is_normalised():
    chain = lt.Chain(24, {"Z Z": -0.5, "X": 0.3}, cyclic=True)
    psi = lt.prepare(chain, 5, method=lt.MPS(max_bond=10), seed=1).to_mps()
    assert psi.H @ psi == pytest.approx(1, abs=1e-8)


def test_a_vast_range_is_refused_before_it_is_listed():
    with pytest.raises(lt.InputError, match="too many"):
        lt.relax(lt.models.dm_ising(4), 1, range(10**10))


def test_the_advice_for_a_lone_hop_gives_a_hermitian_chain():
    with pytest.raises(lt.InputError, match="not Hermitian") as caught:
        lt.Chain(4, {"cdag c": -1}, site="fermion")
    advised = ast.literal_eval(re.search(r"\{.*\}", str(caught.value))[0])
    assert lt.Chain(4, advised, site="fermion").terms == {"cdag c": -1, "c cdag": 1}
