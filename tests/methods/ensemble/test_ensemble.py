import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.equilibrium.gibbs import LocalGibbs
from mpsltpq.model.chain import system_of
from mpsltpq.running.resolve import solvers
from mpsltpq.tensor import update
from mpsltpq.tensor.traces import traces_of
from tests.exact import (
    ISING,
    PAPER,
    PAPER_TOLERANCE,
    TABLE,
    TABLE_LOG_Z,
    TABLE_TIMES,
    ExactChain,
    paper_beta,
    table_entries,
)
from tests.inside import raw
from tests.pace import one_slow
from validation.free_fermions import transverse_ising

HEISENBERG = {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 1}
past_trust = pytest.mark.filterwarnings("ignore:The result can be trusted")


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("sites", "cyclic", "bond"), [(7, False, 64), (6, True, 16), (7, True, 64)]
)
def test_full_bond_matches_full_diagonalisation(sites, cyclic, bond):
    beta, times, exact = paper_beta(sites), [0, 2], ExactChain(sites, PAPER, cyclic)
    method = lt.Ensemble(max_bond=bond, dt=0.125, cutoff=0, companion=False)
    run = lt.relax(lt.Chain(sites, PAPER, cyclic=cyclic), beta, times, method=method)
    np.testing.assert_allclose(
        [run["energy"], run["current"]], exact.history(beta, times), atol=1e-7, rtol=0
    )
    assert run["log_z"] == pytest.approx(exact.gibbs(beta)[1], abs=1e-7)
    assert "caveat" not in run.attrs


@pytest.mark.slow
@past_trust
@one_slow("cyclic", False, True)
def test_default_settings_meet_the_table_for_ten_sites(cyclic):
    run = lt.relax(
        lt.Chain(10, PAPER, cyclic=cyclic), paper_beta(10), TABLE_TIMES, method=lt.Ensemble()
    )
    assert run["trusted"][:2].all()  # by time 20 the small current is a tenth off
    assert run["truncation_error"].max() < run.attrs["allowed_error"]
    np.testing.assert_allclose(table_entries(run), TABLE[cyclic], atol=PAPER_TOLERANCE, rtol=0)
    gaps = np.abs(table_entries(run) - TABLE[cyclic])
    assert np.mean(gaps < 2 * table_entries(run, "_uncertainty") + 1e-9) > 0.9
    assert run["log_z"] == pytest.approx(TABLE_LOG_Z[cyclic], abs=1e-5)
    assert not run["energy_error"].any()
    assert "seed" not in run.attrs
    assert ("infinite chain with period 10" in run.attrs.get("caveat", "")) == cyclic


@pytest.mark.parametrize("sites", [6, 7])
def test_truncation_keeps_every_operator_on_the_three_sites_round_the_cut(sites, monkeypatch):
    split, lost = update.split_operator, []

    def checked(block, left, right, *how):
        result = split(block, left, right, *how)
        change = np.exp(result.log_norm) * np.tensordot(result.first, result.second, 1) - block
        assert np.abs(np.tensordot(traces_of(left)[0], change, 1)[:4]).max() < 1e-12
        assert np.abs((change @ traces_of(right)[1])[:, :, :: block.shape[2] // 4]).max() < 1e-12
        lost.append(np.abs(change).max())
        return result

    monkeypatch.setattr(update, "split_operator", checked)
    monkeypatch.setattr(solvers, "can_compile", lambda: False)
    chain = lt.Chain(sites + 2, PAPER, cyclic=True)
    lt.prepare(chain, paper_beta(sites + 2), method=lt.Ensemble(max_bond=16)).evolve(8)
    assert max(lost) > 1e-3


@pytest.mark.quick_cases(2)
@past_trust
@pytest.mark.parametrize(("sites", "cyclic"), [(20, True), (21, True), (16, False)])
@one_slow("bond", 16, 32)
def test_free_fermions_are_matched_while_trusted(sites, cyclic, bond):
    beta, times = paper_beta(sites), np.arange(0, 21, 5)
    run = lt.relax(
        lt.Chain(sites, ISING, cyclic=cyclic), beta, times, method=lt.Ensemble(max_bond=bond)
    )
    exact = transverse_ising(0.25, 0.25, beta, times, cyclic)
    trusted = run["trusted"].values
    assert trusted[:3].all()
    assert np.abs(run["energy"] - exact.energy)[trusted].max() < run.attrs["allowed_error"]
    assert np.abs(run["current"] - exact.current)[:3].max() < 1e-4
    assert run["log_z"] == pytest.approx(exact.log_z, abs=1e-4)


@pytest.mark.slow
def test_a_long_cold_run_keeps_its_energy_and_stays_smooth():
    beta = lt.profiles.sine(8, mean=5, amplitude=0.2)
    method = lt.Ensemble(max_bond=40, companion=False)
    first = lt.prepare(lt.Chain(8, PAPER, cyclic=True), beta, method=method)
    last = first.evolve(100)
    assert last.energy().mean() == pytest.approx(first.energy().mean(), abs=1e-4)
    assert np.ptp(last.energy()) < np.ptp(first.energy()) / 10


@pytest.mark.quick_cases(2)
@past_trust
@pytest.mark.parametrize(("sites", "bond"), [(6, 64), (9, 64), (9, 24)])
@pytest.mark.parametrize("cutoff", [1e-3, 1e-5])
def test_the_error_of_a_loose_cutoff_is_seen(sites, bond, cutoff):
    beta = paper_beta(sites)
    run = lt.relax(
        lt.Chain(sites, PAPER), beta, [0], method=lt.Ensemble(max_bond=bond, cutoff=cutoff)
    )
    error = abs(raw(run, "energy") - ExactChain(sites, PAPER).history(beta, [0])[0]).max()
    assert error < run["truncation_error"] + 1e-5


def test_without_a_companion_nothing_is_trusted():
    run = lt.relax(lt.Chain(12, PAPER), 1, [0, 1], method=lt.Ensemble(max_bond=16, companion=False))
    assert run["truncation_error"].isnull().all()
    assert not run["trusted"].any()


def test_a_cold_short_ring_is_not_trusted_as_an_infinite_chain():
    with pytest.warns(lt.AccuracyWarning, match="none of its times.*leave out method"):
        run = lt.relax(
            lt.Chain(8, HEISENBERG, cyclic=True), 3, [0], method=lt.Ensemble(max_bond=32)
        )
    # The ring's exact energy, from the test data of DSQSS.
    assert run["truncation_error"][0] >= abs(run["energy"].mean() + 0.403544571217) > 1e-3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s._replace(log_norm=s.log_norm + 0.01), "trace"),
        (lambda s: s._replace(first=s.first * np.array([1, 0.9, 0.9, 0.9])[:, None]), "energy"),
    ],
)
def test_a_run_that_blows_up_is_never_returned(spoil, message, monkeypatch):
    split = update.split_operator
    monkeypatch.setattr(update, "split_operator", lambda *job: spoil(split(*job)))
    monkeypatch.setattr(solvers, "can_compile", lambda: False)
    with pytest.raises(lt.NumericalError, match=f"unstable by time 2: .*{message}"):
        lt.relax(lt.Chain(10, PAPER), 1.5, [0, 2], method=lt.Ensemble(max_bond=16))


def test_a_mixed_state_says_what_it_cannot_give():
    state = lt.prepare(lt.Chain(12, PAPER, cyclic=True), 1, method=lt.Ensemble(max_bond=16))
    with pytest.raises(lt.InputError, match="no MPS"):
        state.to_mps()
    with pytest.raises(lt.InputError, match="infinite chain"):
        state.to_dense()


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(("sites", "cyclic"), [(8, True), (9, True), (8, False)])
def test_equilibrium_values_are_those_of_the_finite_chain(sites, cyclic):
    terms = HEISENBERG | {"Sx Sy": 0.3, "Sy Sx": -0.3, "Sz": 0.2}
    exact = ExactChain(sites, terms, cyclic)
    rho, log_z = exact.gibbs(2)
    found = LocalGibbs(
        system_of(lt.Chain(sites, terms, cyclic=cyclic)), np.full(sites, 2), 1e-4
    ).first
    np.testing.assert_allclose(found.profiles[:, 0], exact.profiles(rho), atol=5e-5)
    assert found.log_z == pytest.approx(log_z, abs=5e-5)
