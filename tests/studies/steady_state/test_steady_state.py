from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
import xarray as xr

import mpsltpq as lt
from mpsltpq.studies.steady_state.seeking import Seeking
from tests.exact import PAPER, ExactChain
from tests.inside import strategy
from validation.exact_protocols import DephasedXX, bath_jumps, inflow, means

ENDS = [lt.Bath(0, {"S+": 0.6, "S-": 0.4}), lt.Bath(-1, {"S+": 0.4, "S-": 0.6})]
HEAT = [lt.HeatBath("left", 0.3), lt.HeatBath("right", 0.6)]


def test_a_short_chain_matches_qutips_steady_state():
    exact, rates = ExactChain(4, PAPER), [([0], {"S+": 0.5, "S-": 0.2}), ([3], {"S- ": 0.4})]
    jumps = [bath_jumps(exact, *each) for each in rates]
    everything = [qutip.Qobj(jump.toarray()) for each in jumps for jump in each]
    rho = [qutip.steadystate(qutip.Qobj(exact.weighted(1)), everything).full()]
    run = lt.steady_state(lt.Chain(4, PAPER), [lt.Bath(*each) for each in rates], accuracy=1e-3)
    answer = {"energy": means(exact.densities, rho)[0], "current": means(exact.currents, rho)[0]}
    answer["inflow"] = means([inflow(each, sum(exact.densities)) for each in jumps], rho).T
    for name, expected in answer.items():
        gaps = np.abs(run[name].values - expected)
        assert gaps.max() < 1e-3 * np.abs(expected).max()
        assert np.all(gaps < 2 * run[f"{name}_uncertainty"].values + 1e-12)


@pytest.mark.slow
def test_diffusion_is_steady_long_before_it_would_be_by_itself():
    ends, method = np.eye(16)[[0, -1]], lt.Ensemble(max_bond=16, companion=False)
    baths = [*ENDS, lt.Bath("all", {"Sz": 2})]
    run = lt.steady_state(lt.models.xxz(16, delta=0), baths, method=method)
    spin, current = DephasedXX([0.6, 0.4] @ ends, [0.4, 0.6] @ ends, 2).steady()
    np.testing.assert_allclose(run["spin"], spin, atol=2e-4)
    np.testing.assert_allclose(run["spin_current"], current, rtol=0.01)
    np.testing.assert_allclose(run["local_spin_beta_mu"], 2 * np.arctanh(2 * spin), atol=2e-3)
    # The slowest mode decays in N²/π²D = 104, and would take six times that to be so small.
    assert run.attrs["evolved_time"] < 400


@cache
def between_heat_baths():
    return lt.steady_state(
        lt.Chain(8, PAPER), HEAT, method=lt.Ensemble(max_bond=24), steadiness=0.02
    )


@pytest.mark.slow
def test_heat_flows_from_hot_to_cold_and_gives_a_conductivity():
    run = lt.fourier_conductivity(between_heat_baths())
    flow, beta = run["bulk_current"].item(), run["local_beta"].values
    np.testing.assert_allclose(run["inflow"][:, 0], [flow, -flow], rtol=0.03)
    assert np.all(np.diff([0.29, *beta[:-1], 0.6]) > 0)
    slope = (beta[5] - beta[2]) / 3
    assert run["conductivity"] == pytest.approx(flow * beta[2:6].mean() ** 2 / slope, rel=0.05)
    assert "κ" in lt.plot.steady_state(run)[2].get_title()
    plt.close("all")


def test_equal_baths_bring_the_chain_to_their_temperature():
    baths = [lt.HeatBath(end, 0.5, sites=3) for end in ("left", "right")]
    run = lt.steady_state(lt.Chain(4, PAPER), baths, steadiness=0.02)
    np.testing.assert_allclose(run["local_beta"], 0.5, atol=0.005)
    assert run["steady"]


@pytest.mark.slow
def test_a_search_that_is_stopped_goes_on_to_the_same_result(tmp_path, monkeypatch):
    job, steered = (lt.Chain(4, PAPER), HEAT), Seeking.steered
    saved = {"checkpoint": lt.Checkpoint(tmp_path / "saved", interval=1e-9), "steadiness": 0.05}

    def stopping(self, stop, values, states):
        if stop == 3:
            raise KeyboardInterrupt
        return steered(self, stop, values, states)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Seeking, "steered", stopping)
        lt.steady_state(*job, **saved)
    xr.testing.assert_identical(
        lt.steady_state(*job, **saved), lt.steady_state(*job, steadiness=0.05)
    )


def test_a_state_that_is_still_changing_says_so():
    baths = [lt.Bath(0, {"S+": 0.002}), lt.Bath(-1, {"S-": 0.001})]
    with pytest.warns(lt.AccuracyWarning, match="No steady state was reached"):
        run = lt.steady_state(lt.Chain(3, PAPER), baths, max_time=1, method=lt.Ensemble())
    assert not run["steady"] and not run["trusted"]


def test_a_symmetry_that_a_long_chain_may_share_is_warned_of():
    chain, baths = lt.Chain(12, {"Z Z": 1, "X": 1}), [lt.Bath([0, -1], {"X": 1})]
    with pytest.warns(lt.AccuracyWarning, match="may not be unique"):
        strategy(lt.steady_state, chain, baths)


@pytest.mark.parametrize(
    "chain, baths, options, message",
    [
        (lt.models.xxz(12), [lt.Bath("all", {"Sz": 1})], {}, "no bath changes the spin"),
        (lt.Chain(4, {"Z Z": 1, "X": 1}), [lt.Bath(0, {"X": 1})], {}, "share a symmetry"),
        (
            lt.Chain(8, {"X X": [1, 1, 0, 1, 1, 1, 1], "Z": 1}),
            ENDS[:1],
            {},
            "no bath reaches site 3",
        ),
        (lt.Chain(4, PAPER), [], {}, "Without a bath"),
        (lt.Chain(4, PAPER, cyclic=True), HEAT, {}, "a ring has no ends"),
        (lt.Chain(4, PAPER), HEAT, {"method": lt.MPS()}, "needs Ensemble or Exact"),
    ],
)
def test_what_has_no_one_steady_state_is_refused(chain, baths, options, message, begun):
    with pytest.raises(lt.InputError, match=message):
        lt.steady_state(chain, baths, **options)
    assert not begun
