"""Large terms that are conserved, commute, or act only briefly do not set the cost of a run."""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.tensor import powers

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
TIMES = [0, 0.7, 2]
TURNING = {"x": "Sx", "y": "Sy"}


def choices(run):
    return json.loads(run.attrs["choices"])


def assert_exact(study, method, names, most):
    run, exact = study(method=method, workers=1), study(method=lt.Exact(), workers=1)
    for name in names:
        gaps = np.abs(run[name] - exact[name]).max()
        assert gaps < most * np.abs(exact[name]).max(), name
        assert gaps < 3 * run[f"{name}_uncertainty"].max() + 1e-7, name
    return run


def tilted(sites):
    return lt.states.product([[np.cos(n + 0.3), np.sin(n + 0.3)] for n in range(sites)])


def spins(sites, field, **options):
    terms = {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 0.6, "Sz": field}
    return lt.Chain(sites, terms, charges={"spin": {"Sz": 1}}, **options)


@pytest.mark.quick_cases(0, 3)
@pytest.mark.parametrize(
    ("chain", "method"),
    [
        (lambda b: lt.models.ion_chain(7, b=b), lt.MPS()),
        (lambda b: lt.models.ion_chain(5, b=b), lt.Ensemble()),
        (lambda b: spins(7, b + np.linspace(-0.3, 0.3, 7)), lt.MPS()),
        (lambda b: spins(5, b), lt.Ensemble()),
        (lambda b: spins(6, b, cyclic=True), lt.MPS()),
    ],
)
def test_a_conserved_field_turns_the_spins_and_leaves_the_step(chain, method):
    def study(field=40, **options):
        own = chain(field)
        return lt.relax(own, tilted(own.sites), TIMES, observables=TURNING, **options)

    run = assert_exact(study, method, ["x", "y", "current", "spin_current"], 0.005)
    assert choices(run)["exact_fields"] == ["Sz"]
    assert choices(run)["dt"] == pytest.approx(choices(study(0, method=method))["dt"], rel=0.01)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(("words", "symmetric"), [(("S+", "S-"), False), (("Sz", "Sz"), True)])
def test_correlations_are_right_after_cooling_in_a_strong_field(words, symmetric):
    def study(**options):
        return lt.correlations(spins(6, 30), np.linspace(0.02, 0.1, 6), TIMES, *words, **options)

    assert_exact(study, lt.Ensemble(symmetric=symmetric), ["correlation"], 0.005)


@pytest.mark.slow
def test_a_field_changes_no_correlation_of_a_charge_at_infinite_temperature():
    def correlation(field):
        method, times = lt.Ensemble(max_bond=24), np.linspace(0, 1.5, 5)
        return lt.correlations(spins(16, field), 0, times, "Sz", "Sz", method=method, workers=1)

    np.testing.assert_allclose(*(correlation(b)["correlation"] for b in (0, 29)), atol=2e-7)


GRADIENT = lt.Drive({"Sz": np.linspace(0, 1, 5)}, {"shape": "sine", "height": 1, "frequency": 2})
NOISE = [lt.Bath("all", {"Sz": 0.1, "S-": 0.2}), lt.Bath(0, {"S+": 0.5})]


@pytest.mark.quick_cases(0, 3)
@pytest.mark.parametrize(
    ("chain", "protocol", "fields"),
    [
        (spins(5, 20), {"baths": NOISE}, ["Sz"]),
        (spins(5, 20), {"drive": GRADIENT}, ["Sz"]),
        (lt.models.ion_chain(5, b=20), {"baths": NOISE, "drive": GRADIENT}, ["Sz"]),
        (spins(3, 8), {"baths": [lt.Bath(1, {"Sx": 0.5})]}, []),
        (spins(3, 8), {"drive": lt.Drive({"Sx": 1}, lambda t: np.cos(8 * t))}, []),
    ],
)
def test_a_field_leaves_the_step_only_if_the_drive_and_the_baths_respect_it(
    chain, protocol, fields
):
    study = partial(lt.relax, chain, tilted(chain.sites), TIMES, observables=TURNING, **protocol)
    run = assert_exact(study, lt.Ensemble(), ["x", "y", "energy", "spin_current"], 0.005)
    assert choices(run)["exact_fields"] == fields


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("method", [lt.Ensemble(), lt.Ensemble(symmetric=True), lt.MPS()])
def test_counting_in_a_strong_field_gives_the_exact_distribution(method):
    study = partial(lt.counting, spins(6, 30), lt.states.neel(6), TIMES, "spin", distribution=True)
    run = assert_exact(study, method, ["cumulant", "probability"], 0.005)
    assert choices(run)["exact_fields"] == ["Sz"]


def test_the_steady_state_in_a_strong_field_is_the_exact_one():
    baths = [lt.Bath(0, {"S+": 0.7, "S-": 0.3}), lt.Bath(-1, {"S+": 0.2, "S-": 0.8})]
    study = partial(lt.steady_state, spins(4, 30), baths)
    run = assert_exact(study, lt.Ensemble(), ["spin", "spin_current", "current"], 0.01)
    assert choices(run)["exact_fields"] == ["Sz"]
    others = study(method=lt.Exact()), lt.steady_state(spins(4, 0), baths, method=lt.Exact())
    own, *limits = (json.loads(each.attrs["settings"])["max_time"] for each in (run, *others))
    assert limits == pytest.approx([own, own])


def test_a_conserved_field_does_not_bring_the_fit_of_fouriers_law_forward():
    def start(field):
        beta = np.linspace(0.01, 0.02, 4)
        chain = lt.Chain(4, {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 0.6, "Sz": field})
        run = lt.local_temperature(lt.relax(chain, beta, [0, 1]), exact=True)
        return json.loads(lt.fourier_conductivity(run).attrs["settings"])["start"]

    assert start(30) == pytest.approx(start(0))


def test_a_field_that_is_not_conserved_sets_the_step():
    chain = lt.Chain(4, {"Sx Sx": 1, "Sy Sy": 0.9, "Sz": 40})
    run = lt.relax(chain, tilted(4), [0, 0.1], method=lt.MPS(), workers=1)
    assert choices(run)["exact_fields"] == []
    assert choices(run)["dt"] < 0.05


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(("power", "largest_bond"), [(6, 24), (3, 24), (3, 8), (3, 2)])
def test_rydberg_atoms_take_many_steps_at_once(power, largest_bond, monkeypatch):
    """A power that would outgrow its bond gives way to lower ones, and at last to single steps."""
    monkeypatch.setattr(powers, "_LARGEST_BOND", largest_bond)
    atoms = lt.models.rydberg(7, v=24, power=power, delta=np.linspace(0, 1, 7))

    def study(**options):
        return lt.relax(atoms, tilted(7), TIMES, observables=TURNING, **options)

    method = lt.MPS(tolerance=1e-4)
    run = assert_exact(study, method, ["population", "y", "current"], 0.005)
    assert choices(run)["merged_steps"] >= 32


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(
    ("chain", "symmetric"),
    [
        (spins(8, 30), True),
        (lt.models.ion_chain(8, b=30), None),
        (lt.models.rydberg(8, v=24), None),
    ],
)
def test_a_state_keeps_its_phase(chain, symmetric):
    """Correlations rest on the phase between two states. One that all states share is free."""

    def overlap(levels):
        methods = lt.Exact(), lt.MPS(symmetric=symmetric, tolerance=1e-4)
        states = (lt.prepare(chain, lt.states.product(levels), method=each) for each in methods)
        return np.vdot(*(state.evolve(2).to_dense() for state in states))

    first, second = overlap([0, 1, 1, 0, 1, 1, 1, 0]), overlap([0, 1, 1, 0, 1, 1, 1, 1])
    assert first * second.conjugate() == pytest.approx(1, abs=0.005)


def test_samples_on_threads_share_the_powers_of_a_step():
    options = {"method": lt.MPS(companion=False), "samples": 8, "seed": 1, "paired": False}
    study = partial(lt.relax, lt.models.rydberg(6, v=24), 0.01, [1], **options)
    with ThreadPoolExecutor(8) as executor:
        xr.testing.assert_allclose(study(executor=executor), study(workers=1))


def test_a_field_alone_leaves_no_rounding_to_set_the_step():
    run = lt.relax(lt.Chain(7, {"Z": 0.1}), 1, [1], method=lt.Ensemble(), workers=1)
    assert choices(run)["exact_fields"] == []


PULSES = [
    {"shape": "pulse", "height": 10, "centre": 0.9, "width": 0.02},
    ([0, 0.7, 0.7, 0.76, 0.76, 9], [0, 0, 8, 8, 0, 0]),
    lambda t: 6.0 * (1.2 < t < 1.25),
]


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("amplitude", PULSES)
@pytest.mark.parametrize("chain", [lt.models.dm_ising(5), lt.models.ion_chain(5)])
def test_steps_shorten_only_under_a_pulse(chain, amplitude):
    def study(**options):
        drive = lt.Drive({"Sx": np.linspace(1, 2, 5)}, amplitude)
        return lt.relax(chain, np.linspace(1, 2, 5), [0, 0.7, 2, 9], drive=drive, **options)

    run = assert_exact(study, lt.Ensemble(), ["energy", "current"], 0.005)
    assert choices(run)["idle_steps"] * choices(run)["dt"] > 0.4
    gained = (run["energy"].isel(time=-1) - run["energy"].isel(time=0)).sum()
    assert float(run["work"][-1].sum()) == pytest.approx(float(gained), rel=0.01)


def test_a_run_that_ends_just_before_a_pulse_can_be_extended(tmp_path):
    chain, saved = lt.models.dm_ising(4), lt.Checkpoint(tmp_path, keep_states=True)
    twice = lt.Drive({"X": 1}, ([0, 0.1, 0.2, 1, 1.1, 1.2, 2], [0, 3, 0, 0, 3, 0, 0]))
    options = {"drive": twice, "method": lt.MPS(dt=0.02), "samples": 2, "seed": 1, "workers": 1}
    lt.relax(chain, 1, [0, 1], checkpoint=saved, **options)
    extended = lt.relax(chain, 1, [0, 1, 2], checkpoint=saved, **options)
    xr.testing.assert_allclose(extended, lt.relax(chain, 1, [0, 1, 2], **options))
    assert extended.sizes["fine_time"] < 35


@pytest.mark.parametrize("time", [0.75, 0.78])
def test_the_work_on_the_flank_of_a_pulse_lies_within_its_uncertainty(time):
    chain = lt.Chain(4, {"Sx Sx": 1.1, "Sy Sy": 1.1, "Sz Sz": [1.4, 1.6, 0.5]})
    shape = {"shape": "pulse", "height": 5, "centre": 0.8, "width": 0.04}
    drive = lt.Drive({"Sy": [1.6, 1.2, 2.1, 1.5]}, shape)
    study = chain, lt.states.product([1, 0, 0, 0]), [0, time, 1.5]
    found = lt.relax(*study, drive=drive, method=lt.MPS(), workers=1)
    exact = lt.relax(*study, drive=drive, method=lt.Dense(dt=0.004), workers=1)
    gaps, stated = abs(found["work"] - exact["work"])[1], found["work_uncertainty"][1]
    assert gaps.max() < 2 * stated.max() < 0.02 * abs(exact["work"]).max()
