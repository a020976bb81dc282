import re

import numpy as np
import pytest
import quimb.tensor as qtn

import mpsltpq as lt
from mpsltpq.model.chain import system_of
from mpsltpq.running.resolve import solvers
from mpsltpq.running.state import inner_state
from tests.exact import PAPER, ExactChain, paper_beta
from tests.inside import as_vector_state, cooled, prepare_raw
from validation.trust import CHAINS, same_state


def gaps_to_dense(chain, method, time):
    """The largest gaps in energy, current and log Z, from the same random state."""
    beta, start = paper_beta(chain.sites), prepare_raw(chain, 0, method=method, seed=1)
    vector = as_vector_state(start)
    own, exact = (cooled(state, beta).evolve(time) for state in (start, vector))
    pairs = [
        (own.energy(), exact.energy()),
        (own.current(), exact.current()),
        (own.log_z, exact.log_z),
    ]
    return np.array([np.abs(a - b).max() for a, b in pairs])


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize(("sites", "cyclic"), [(8, False), (8, True), (9, True)])
@pytest.mark.parametrize(("order", "dt", "fine"), [(2, 0.85 / 8, 0.002), (4, 0.85 / 2, 0.125)])
def test_at_full_bond_the_dense_state_is_reached_at_the_claimed_order(
    sites, cyclic, order, dt, fine
):
    chain = lt.Chain(sites, PAPER, cyclic=cyclic)
    # Cooling lasts half the largest β, so these steps divide it evenly.
    coarse, half, last = (
        gaps_to_dense(chain, lt.MPS(order=order, dt=step, cutoff=0), time)
        for step, time in ((dt, 0.85), (dt / 2, 0.85), (fine, 0.25 if order == 2 else 1))
    )
    assert np.log2(coarse / half) == pytest.approx([order] * 3, abs=0.1)
    assert last.max() < 1e-7


@pytest.mark.parametrize("sites", [8, 9, 11])
@pytest.mark.parametrize(("order", "dt"), [(2, 0.125), (4, 0.5)])
def test_a_loop_keeps_its_order_on_even_and_odd_rings(sites, order, dt):
    chain = lt.Chain(sites, PAPER, cyclic=True)
    errors = []
    for step in (dt, dt / 2):
        method = lt.MPS(max_bond=15, initial_bond=1, order=order, dt=step, cutoff=0)
        state = prepare_raw(chain, 0, method=method, seed=1)
        assert inner_state(state).solver.resolution.layout == "loop"
        exact = as_vector_state(state).evolve(0.5)
        errors.append(np.linalg.norm(state.evolve(0.5).to_dense() - exact.to_dense()))
    assert errors[0] / errors[1] == pytest.approx(2**order, rel=0.1)


LAYOUTS = pytest.mark.parametrize(
    ("sites", "cyclic", "max_bond", "layout"),
    [(8, False, 8, "open"), (7, True, 16, "folded"), (8, True, 8, "loop"), (9, True, 8, "loop")],
)


@pytest.mark.quick_cases(5)
@LAYOUTS
@pytest.mark.parametrize("time", [0, 2])
def test_quimb_and_the_dense_form_measure_what_is_reported(sites, cyclic, max_bond, layout, time):
    chain = lt.Chain(sites, PAPER, cyclic=cyclic)
    state = prepare_raw(chain, paper_beta(sites), method=lt.MPS(max_bond=max_bond), seed=1).evolve(
        time
    )
    assert inner_state(state).solver.resolution.layout == layout
    reported = [state.energy(), state.current()]
    np.testing.assert_allclose(
        reported, ExactChain(sites, PAPER, cyclic).profiles(state.to_dense()), atol=1e-10
    )
    psi = state.to_mps()
    np.testing.assert_allclose(np.ravel(psi.to_dense()), state.to_dense(), atol=1e-12)
    for values, mpo in zip(reported, (chain.density, chain.current), strict=True):
        by_quimb = [qtn.expec_TN_1D(psi.H, mpo(n), psi) for n in (0, 3, sites - 1)]
        np.testing.assert_allclose(by_quimb, values[[0, 3, -1]], atol=1e-10)


def test_quimb_agrees_on_a_ring_too_long_to_contract_whole():
    chain = lt.Chain(41, PAPER, cyclic=True)
    state = prepare_raw(chain, paper_beta(41), method=lt.MPS(max_bond=6), seed=1).evolve(0.5)
    psi = state.to_mps()
    for n in (0, 39, 40):
        assert qtn.expec_TN_1D(psi.H, chain.density(n), psi) == pytest.approx(
            state.energy()[n], abs=1e-6
        )
        assert qtn.expec_TN_1D(psi.H, chain.current(n), psi) == pytest.approx(
            state.current()[n], abs=1e-6
        )


@LAYOUTS
def test_site_zero_is_the_most_significant(sites, cyclic, max_bond, layout):
    chain = lt.Chain(sites, {"Z": [1, 1, -1, 1] + [-1] * (sites - 4)}, cyclic=cyclic)
    vector = prepare_raw(chain, 20, method=lt.MPS(max_bond=max_bond), seed=1).to_dense()
    assert abs(vector[0b1101 << (sites - 4)]) == pytest.approx(1)


@pytest.mark.parametrize("order", [2, 4])
def test_one_call_or_ten_discard_the_same_weight(order):
    method = lt.MPS(max_bond=8, order=order, dt=0.125)
    state = staged = prepare_raw(lt.Chain(12, PAPER), paper_beta(12), method=method, seed=1)
    for _ in range(10):
        staged = staged.evolve(0.5)
        staged.energy()
    whole = state.evolve(5)
    assert staged.truncation_error == pytest.approx(whole.truncation_error, rel=1e-9)
    assert whole.truncation_error > 1e-3
    np.testing.assert_allclose(staged.energy(), whole.energy(), atol=1e-10)


def test_a_shorter_step_does_not_hide_the_truncation_error():
    def error(**settings):
        method = lt.MPS(max_bond=12, **settings)
        return (
            prepare_raw(lt.Chain(14, PAPER), 1.5, method=method, seed=1).evolve(6).truncation_error
        )

    assert error(order=2, dt=0.02) == pytest.approx(error(), rel=0.4)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("cyclic", [False, True])
def test_no_trusted_time_is_wrong(name, cyclic):
    terms, beta = CHAINS[name]
    chain = lt.Chain(13, terms, cyclic=cyclic)
    times = np.arange(30 if name == "weakly coupled" else 16) * 0.4 / system_of(chain).energy.size
    found = same_state(chain, np.full(13, beta), times, lt.MPS(max_bond=12), seed=5)
    assert found.worst_trusted <= 1
    assert found.trusted_until < times[-1]


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(("sites", "cyclic", "stop"), [(14, False, 10), (16, True, 8)])
def test_bond_64_is_accurate_and_trusted_for_most_of_that_time(sites, cyclic, stop):
    times, chain = np.arange(0, stop + 5, 2), lt.Chain(sites, PAPER, cyclic=cyclic)
    found = same_state(chain, paper_beta(sites), times, lt.MPS(initial_bond=4), seed=1)
    assert found.errors[times <= stop].max() < 1e-3
    assert found.trusted_until >= found.accurate_until / 2


def test_a_ring_shorter_than_its_correlations_is_not_trusted_as_an_infinite_chain(monkeypatch):
    chain, method = (
        lt.Chain(12, {"Z Z": -1, "X": 0.1}, cyclic=True),
        lt.MPS(max_bond=16, initial_bond=4),
    )
    whole = prepare_raw(chain, 1.5, method=method, seed=1)
    monkeypatch.setattr(solvers, "_LARGEST_WHOLE_RING", 0)
    plain = prepare_raw(chain, 1.5, method=method, seed=1)
    assert np.abs(plain.energy() - whole.energy()).max() > 0.002
    assert not plain.trusted


@pytest.mark.parametrize("kind", [lt.MPS, lt.Ensemble])
@pytest.mark.parametrize(("order", "dt"), [(2, 0.5), (4, 3)])
def test_a_long_step_gets_a_warning_that_names_a_safe_one(kind, order, dt):
    chain = lt.Chain(8, PAPER)
    with pytest.warns(lt.AccuracyWarning, match="too long") as caught:
        lt.prepare(chain, 1, method=kind(order=order, dt=dt))
    assert caught[0].filename == __file__
    safe = float(re.search(r"dt=([\d.]+) is safe", str(caught[0].message))[1])
    assert gaps_to_dense(chain, lt.MPS(order=order, dt=safe), 5 * safe)[0] < 2e-4
