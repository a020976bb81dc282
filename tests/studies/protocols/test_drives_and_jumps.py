"""Several drives, complex ones, jumps that are sums, and starts that are hard to read."""

import tomllib

import numpy as np
import pytest
import quimb.tensor as qtn
from scipy.integrate import solve_ivp

import mpsltpq as lt
from mpsltpq.files.study_file import plan_study
from tests.exact import ExactChain

TERMS = {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 0.5, "Sz": 0.4}
CHAIN, EXACT, START = lt.Chain(4, TERMS), ExactChain(4, TERMS), lt.states.product([1, 1, 0, 0])
OPTIONS = {"observables": {"z": "Sz"}, "workers": 1}


@pytest.mark.parametrize("method", [lt.Dense(), lt.MPS(), lt.Ensemble()], ids=repr)
def test_a_rotating_field_does_the_work_that_schroedingers_equation_gives(method):
    def field(time):
        return 0.4 * np.exp(-2j * time - 0.3j)

    drive = lt.Drive({"S+": 1}, field, plus_adjoint=True)
    run = lt.relax(CHAIN, START, [0.7, 1.5], drive=drive, method=method, **OPTIONS).isel(time=-1)
    h, raising = EXACT.weighted(np.ones(4)), sum(EXACT.word("S+", n) for n in range(4))

    def change(time, psi):
        return -1j * (h + field(time) * raising + np.conj(field(time)) * raising.T) @ psi

    first = np.eye(16, dtype=complex)[0b1100]
    last = solve_ivp(change, (0, 1.5), first, rtol=1e-11, atol=1e-12).y[:, -1]
    spins = [np.vdot(last, EXACT.word("Sz", n) @ last).real for n in range(4)]
    np.testing.assert_allclose(run["z"], spins, atol=2e-5)
    work = (np.vdot(last, h @ last) - np.vdot(first, h @ first)).real
    assert (
        abs(run["work"].sum() - work) < 2 * run["work_uncertainty"].sum() + 1e-9 < 0.01 * abs(work)
    )


def test_the_adjoint_of_a_hop_has_the_sign_of_fermions():
    job = lt.Chain(3, {"n": [0, 1, 2]}, site="fermion"), lt.states.product([1, 0, 0]), [1]
    table = [0, 1], [0.5, 0.5]
    drives = (
        lt.Drive({"cdag c": 1}, table, plus_adjoint=True),
        lt.Drive({"cdag c": 1, "c cdag": -1}, table),
    )
    own, written = (lt.relax(*job, drive=d, method=lt.Dense(), workers=1)["energy"] for d in drives)
    assert own[0, 1] > 0.1
    np.testing.assert_allclose(own, written, atol=1e-12)


def test_a_short_square_pulse_is_not_missed():
    drive = lt.Drive({"Sx": 1}, lambda t: np.pi / 0.01 * (0.613 < t < 0.623))
    job = lt.Chain(2, {"Sz": 0.01}), lt.states.product([0, 0]), [1]
    run = lt.relax(*job, drive=drive, method=lt.Dense(dt=0.1), **OPTIONS)
    np.testing.assert_allclose(run["z"], -0.5, atol=1e-4)
    with pytest.warns(lt.AccuracyWarning, match="amplitude is 0"):
        lt.relax(*job, drive=lt.Drive({"Sx": 1}, lambda t: 0), method=lt.Dense(), **OPTIONS)


def test_a_collective_jump_leaves_the_singlet_dark():
    bath = lt.Bath(0, [{"terms": {"S- I": 1, "I S-": 1}, "rate": 1}])
    job = lt.Chain(2, {"Sz": 1}), lt.states.product([0, 1]), [8]
    run = lt.relax(*job, baths=[bath], method=lt.Ensemble(), **OPTIONS)
    np.testing.assert_allclose(run["z"], -0.25, atol=1e-3)  # half of it was the singlet


def test_a_study_file_takes_them_and_its_settings_run_again(tmp_path):
    study = tomllib.loads("""
        beta = 1
        times = [0, 1]
        chain = { model = "xxz", sites = 4 }
        method = "ensemble"
        [[baths]]
        sites = 0
        jumps = [{ terms = { "S- I" = 1, "I S-" = { imag = 1 } }, rate = 1 }]
        [[drive]]
        terms = { Sz = 1 }
        amplitude = { shape = "sine", height = 1, frequency = 1 }
        [[drive]]
        terms = { "S+" = 1 }
        amplitude = { times = [0, 1], values = [0, { imag = 1 }] }
        plus_adjoint = true
    """)
    settings = plan_study(study, tmp_path).spec.settings
    assert len(settings["drive"]) == 3
    again = {key: settings[key] for key in ("drive", "baths")}
    assert plan_study(study | again, tmp_path).spec.settings == settings


def test_a_state_counts_at_any_scale_but_zero():
    ghz = qtn.MPS_ghz_state(4).gate(np.diag([1.0, 0]), 1)
    for scale in (1e-170, 1e170):
        run = lt.relax(CHAIN, scale * np.asarray(ghz.to_dense()).ravel(), [0], **OPTIONS)
        np.testing.assert_allclose(run["z"], 0.5)
    np.testing.assert_allclose(lt.relax(CHAIN, ghz, [0], **OPTIONS)["z"], 0.5)
    with pytest.raises(lt.InputError, match="norm"):
        lt.relax(CHAIN, ghz.gate(np.diag([0, 1.0]), 3), [0])
    with pytest.raises(lt.InputError, match="density matrix"):
        lt.relax(CHAIN, np.eye(16) / 16, [0])


@pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
def test_a_paired_protocol_runs_on_a_ring_as_short_as_its_currents():
    job, baths = (lt.models.j1_j2(5, cyclic=True), 0.5, [0]), [lt.Bath(1, {"Sz": 0.3})]
    run = lt.relax(*job, baths=baths, samples=2, seed=1, workers=1)
    exact = lt.relax(*job, method=lt.Ensemble(), workers=1)
    np.testing.assert_allclose(run["energy"], exact["energy"], atol=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda: lt.relax(CHAIN, 1, [0, 1], baths=[lt.Bath(0, {"S-": 1e12})]),
        lambda: lt.relax(CHAIN, 1, [0, 1], drive=lt.Drive({"Sx": 1}, ([0, 1], [1e12, 0]))),
        lambda: lt.steady_state(CHAIN, [lt.Bath(0, {"S-": 1e12})]),
        lambda: lt.correlations(CHAIN, 1, [0], "Sz", "Sz", last_time=1.7e308),
        lambda: lt.relax(CHAIN, range(10**15), [0]),
        lambda: lt.relax(CHAIN, temperature=range(1, 10**15), times=[0]),
    ],
)
def test_what_would_take_for_ever_is_refused(call):
    with pytest.raises(lt.InputError, match=r"limit|too many"):
        call()
