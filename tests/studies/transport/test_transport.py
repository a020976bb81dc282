import csv
import io
import json
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.cli.running import run_study
from mpsltpq.files.results import write_csv
from mpsltpq.model.chain import system_of
from mpsltpq.model.periodic import repeating_ring
from mpsltpq.studies.transport.bond_series import Integrals
from mpsltpq.studies.transport.reading import Reading
from mpsltpq.studies.transport.result import coefficients
from mpsltpq.studies.transport.search import TransportSearch
from tests.combinations.cases import drawn
from tests.combinations.outcomes import outcome
from tests.inside import strategy

ISING = lt.models.mixed_field_ising(6)
SMALL = {"method": lt.Ensemble(max_bond=32), "workers": 1}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("transport") / "kept"
    return lt.transport(ISING, 0, accuracy=0.1, checkpoint=folder, **SMALL), folder


def test_the_mixed_field_ising_chain_has_its_published_diffusivity(saved):
    run, _ = saved
    assert run["regime"].item() == "diffusive" and run["trusted"] and run["drude_weight"] == 0
    # Yi-Thomas, Ware, Sau and White, arXiv:2310.06886
    assert abs(run["diffusivity"] - 1.446) < 2 * run["diffusivity_uncertainty"] < 0.15
    assert run["susceptibility"].item() == pytest.approx(3.77812025, rel=1e-3)
    assert lt.error_budget(run).loc["diffusivity", "advice"] == "lower accuracy"


def test_a_checkpoint_gives_the_same_again_and_a_finer_accuracy_goes_on_from_it(saved, begun):
    run, folder = saved
    xr.testing.assert_identical(
        run, lt.transport(ISING, 0, accuracy=0.1, checkpoint=folder, **SMALL)
    )
    assert begun == []
    finished = {path.stem for path in folder.glob("*/*.npz")}
    with pytest.warns(lt.AccuracyWarning, match="accuracy=0.01 is not reached.*time_limit"):
        lt.transport(ISING, 0, time_limit=0.5, checkpoint=folder, **SMALL)
    assert finished and not finished & set(begun)
    with pytest.raises(lt.InputError, match="its beta differs"):
        lt.transport(ISING, 0.1, accuracy=0.1, checkpoint=folder, **SMALL)


def test_the_picture_shows_the_limit_that_was_saved(saved, tmp_path):
    lt.save(saved[0], tmp_path / "run.nc")
    run = lt.load(tmp_path / "run.nc")
    for ax in lt.plot.transport(run):
        band = ax.patches[-1]
        assert band.get_y() + band.get_height() / 2 == pytest.approx(
            run["diffusivity"].item(), rel=1e-3
        )
    plt.close("all")


def test_the_heat_equation_takes_its_diffusivity(saved):
    run, method = saved[0], lt.Ensemble()
    first = lt.relax(ISING, np.linspace(-0.01, 0.01, 6), [0, 0.5], method=method)
    eos = lt.equation_of_state(ISING, [-0.02, 0, 0.02], method=method)
    flow = lt.solve_hydrodynamics(first, eos, run).isel(time=0)
    slope = flow["energy"].diff("site").sel(site=3)
    assert flow["current"].sel(site=3).item() == pytest.approx(
        (-run["diffusivity"] * slope).item(), rel=0.02
    )


def test_a_study_file_goes_on_from_the_checkpoint_and_is_shown(saved, tmp_path, begun, capsys):
    run, folder = saved
    shutil.copytree(folder, tmp_path / "d.nc.checkpoint")
    (tmp_path / "d.toml").write_text(
        'study = "transport"\ntemperature = inf\naccuracy = 0.1\n'
        'chain = { model = "mixed_field_ising", sites = 6 }\n'
        'method = { name = "ensemble", max_bond = 32 }'
    )
    options = {"overwrite": False, "scheduler": None, "dry_run": False}
    run_study(tmp_path / "d.toml", None, {"workers": 1}, {}, **options)
    xr.testing.assert_identical(lt.load(tmp_path / "d.nc"), run)
    assert begun == [] and "of energy is diffusive" in capsys.readouterr().out
    write_csv(run, table := io.StringIO())
    [row] = csv.DictReader(table.getvalue().splitlines())
    assert float(row["diffusivity"]) == run["diffusivity"] and row["regime"] == "diffusive"


@pytest.mark.slow
def test_the_search_asks_for_a_larger_bond_when_that_limits_it():
    run = lt.transport(ISING, 0, accuracy=0.025, **SMALL)
    assert run["bond"].max() > 32 and run["diffusivity_uncertainty"] < 0.025 * run["diffusivity"]


@pytest.mark.slow
def test_the_three_regimes_of_the_xxz_chain():
    with pytest.warns(lt.AccuracyWarning, match="of spin is unsettled.*to the power 0.[234]"):
        run = lt.transport(lt.models.xxz(6, delta=1), 0, time_limit=1e-3, **SMALL)
    assert run["regime"].values.tolist() == ["ballistic", "unsettled"] and not run["trusted"]
    assert run["drude_weight"].item() == pytest.approx(3 / 32, rel=1e-3)
    assert run["drude_weight_trusted"] and not run["spin_diffusivity_trusted"]
    assert np.isnan(
        [run[name] for name in ("diffusivity", "spin_diffusivity", "spin_drude_weight")]
    ).all()


@pytest.mark.slow
def test_a_drawn_chain_of_free_fermions_has_its_drude_weights():
    cases = (drawn(0, number) for number in range(1000))
    outcomes = (outcome(case) for case in cases if case.study == "transport")
    assert next(each for each in outcomes if each.kind != "refused").kind == "agrees"


def test_coefficients_follow_from_the_onsager_matrix_and_are_per_rung():
    onsager, chi = np.array([[3.0, 1.0], [1.0, 2.0]]), np.array([[2.0, 0.5], [0.5, 1.0]])
    times, (beta, mu) = 2 ** (np.arange(25) / 4), (0.5, 0.4)
    ones = np.ones((2, 3, len(times), 1, 1))
    rising, falling = (each[:, None, None] * ones for each in (-np.expm1(-times), np.exp(-times)))
    matrices = rising * onsager, ones * onsager, falling * onsager, ones * chi
    runs = Integrals(np.array([16, 23, 32]), times, *matrices, None, None)
    reading = Reading(runs, np.array([beta, -beta * mu]), [0, 1], lambda: False)
    found = {k: v[..., 0] for k, (_, v) in coefficients([reading], ["energy", "n"], 2).items()}
    # With no particles flowing, a gradient of 1 in β goes with one of −½ in −βμ.
    gradients = np.array([1, -0.5])
    slope_of_t, slope_of_mu = -1 / beta**2, (-gradients[1] - mu) / beta
    assert found["thermopower"] == pytest.approx(-slope_of_mu / slope_of_t)
    assert found["thermal_conductivity"] == pytest.approx(
        -(onsager @ gradients)[0] / slope_of_t / 2
    )
    assert found["n_conductivity"] == pytest.approx(beta * 2 / 2)
    assert found["n_diffusivity"] == pytest.approx(np.linalg.solve(chi, onsager)[1, 1] / 4)


@pytest.mark.parametrize(
    ("chain", "period", "legs"),
    [
        (lt.models.ladder(8), 2, 2),
        (lt.Chain(9, {"Z Z": {"repeat": [0, 1]}, "X I X": 1}), 2, 2),
        (lt.models.j1_j2(8), 1, 1),
        (lt.Chain(8, {"Z X Z": 1, "X": 1}), 1, 1),
        (lt.Chain(9, {"Z Z": 1, "X": np.cos(2 * np.pi * np.arange(9) / 3)}, cyclic=True), 3, 1),
    ],
)
def test_the_period_and_the_legs_are_found(chain, period, legs):
    ring, found, _ = repeating_ring(system_of(chain))
    assert (ring.period, found) == (period, legs)
    assert legs == 1 or ring.terms[0].couplings[0] == 1  # it begins with a rung


@pytest.mark.parametrize(
    ("chain", "options", "message"),
    [
        (
            lt.Chain(7, {"Z Z": 1, "X": [1, 1, 1, 2, 1, 1, 1]}),
            {},
            "'X' do not repeat.*steady_state",
        ),
        (lt.Chain(5, {"Z Z": 1, "X": [1, 2, 1, 2, 1]}, cyclic=True), {}, "do not repeat"),
        (ISING, {"method": lt.MPS()}, "needs method=Ensemble"),
        (ISING, {"accuracy": 3}, "For 1%, give 0.01"),
        (ISING, {"shard": "1/2"}, "Leave out shard"),
        (ISING, {"legs": 0}, "legs"),
        (lt.Chain(4, {"Z Z": 1}, charges={"thermal": {"Z": 1}}), {}, "'thermal'"),
        (lt.models.xxz(4), {"potentials": {"spin": [0, 0, 1, 1]}}, r"potentials\['spin'\]"),
    ],
)
def test_bad_input_is_refused_before_any_work(chain, options, message, begun):
    with pytest.raises(lt.InputError, match=message):
        lt.transport(chain, 1, **options)
    assert begun == []


def test_temperatures_become_a_dimension_and_an_unset_accuracy_is_one_per_cent():
    search = strategy(lt.transport, ISING, temperature=[2, np.inf])
    assert isinstance(search, TransportSearch) and (search.accuracy, search.time_limit) == (
        0.01,
        1200,
    )
    assert json.loads(search.plan.attrs["settings"])["beta"] == [0.5, 0]


@pytest.mark.slow
def test_a_chain_that_carries_nothing_has_coefficients_of_zero():
    run = lt.transport(lt.Chain(4, {"Z Z": 1, "Z": 0.3}), [0.5, 1], **SMALL)
    assert (run["conductivity"] == 0).all() and run["trusted"].all()
    assert len(lt.plot.transport(run, beta=0.5)) == 3
    plt.close("all")
