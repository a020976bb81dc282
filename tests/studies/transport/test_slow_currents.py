import matplotlib.pyplot as plt
import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.analysis.fourier_transform import Transform
from mpsltpq.analysis.optical_conductivity import _with_its_tail
from mpsltpq.studies.transport.bond_series import Integrals
from mpsltpq.studies.transport.reached import _least_relaxation_time
from mpsltpq.studies.transport.reading import Reading
from mpsltpq.uncertainty.estimate import noise_free
from mpsltpq.uncertainty.extrapolation import Curve, time_to_reach
from mpsltpq.uncertainty.running_integrals import running_integrals

SMALL = {"method": lt.Ensemble(max_bond=32), "workers": 1, "time_limit": 1e-3}
WEAKLY_BROKEN = {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 0.5, "Sz": {"repeat": [0.005, -0.005]}}


@pytest.mark.parametrize("time", [8, 20, 60, 300])
def test_an_exponential_has_its_own_relaxation_time_and_spectrum(time):
    times, ends = np.arange(641) / 10, 2 * 2 ** (np.arange(21) / 4)
    correlation = np.exp(-times / time)
    plain, _, late = (v[:, 0, 0] for v in running_integrals(correlation[:, None, None], 0.1, ends))
    least = _least_relaxation_time(0.75 * ends, *(Curve(v, 0 * v, v) for v in (plain, late)))
    assert least == pytest.approx(time, rel=0.06)
    assert time > 20 or time_to_reach(0.75 * ends, plain, time) == pytest.approx(time, rel=0.03)

    frequencies = np.linspace(0, 1, 41)
    found = _with_its_tail(Transform(times, "tukey"), noise_free(correlation), frequencies)
    exact, errors = time / (1 + (frequencies * time) ** 2), found.shifts["transient"]
    assert np.isnan(found.value[:3]).all()
    np.testing.assert_allclose(found.value[4:], exact[4:], rtol=0.09)
    assert (abs(found.value - exact) < 2 * errors + 1e-3)[4:].all()


@pytest.mark.slow
def test_a_current_that_nothing_conserves_is_not_ballistic_and_gives_what_it_has_reached():
    with pytest.warns(lt.AccuracyWarning, match="reached_diffusivity = .*relaxation time is at le"):
        run = lt.transport(lt.Chain(8, WEAKLY_BROKEN, charges={"spin": {"Sz": 1}}), 0, **SMALL)
    own = run.sel(charge="energy")
    assert (
        own["regime"] == "unsettled" and np.isnan([run["drude_weight"], run["diffusivity"]]).all()
    )
    # The correlation stays at (1 + 2Δ²)/32, and the susceptibility is (2 + Δ²)/16.
    exact = 0.75 * own["reached_time"].item() * (1.5 / 32) / (2.25 / 16)
    assert own["reached_diffusivity"].item() == pytest.approx(exact, rel=0.01)
    assert own["least_relaxation_time"] > 10 * own["reached_time"]
    with pytest.raises(lt.InputError, match="has another spectrum"):
        lt.optical_conductivity(run, charge="spin")
    band = lt.plot.transport(run)[1].patches[-1]
    assert band.get_y() + band.get_height() / 2 == pytest.approx(exact, rel=0.01)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
def test_the_spectrum_of_the_infinite_chain_is_that_of_a_ring_before_a_signal_has_gone_round():
    ring, frequencies = lt.models.xxz(10, delta=2, cyclic=True), [0.01, 1.2, 1.8, 2.4, 3, 3.6]
    run = lt.transport(ring, [0, 0.5], **SMALL)
    with pytest.raises(lt.InputError, match="several temperatures"):
        lt.optical_conductivity(run, charge="spin")
    found, exact = (
        lt.optical_conductivity(each, charge="spin", frequencies=frequencies)
        for each in (run.isel(beta=1), lt.green_kubo(ring, 0.5, [4], method=lt.Exact()))
    )
    assert found["conductivity"][0].isnull()
    gaps = abs(found["conductivity"] - exact["conductivity"])[1:]
    assert gaps.max() < 0.05 * exact["conductivity"][1:].max()
    assert found["spectral_weight"] == pytest.approx(exact["spectral_weight"].item(), rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
def test_a_longer_time_continues_each_run(begun, monkeypatch):
    def longer_run(step):
        """It is made to go on for another octave, by steps of so many windows."""

        def next_aim(reading, aim, accuracy):
            return aim._replace(windows=aim.windows + step)

        monkeypatch.setattr(Reading, "next_aim", next_aim)
        begun.clear()
        return lt.transport(lt.models.mixed_field_ising(6), 0, **SMALL | {"time_limit": 600})

    share = property(lambda reading: float(len(reading.integrals.windows) < 25))
    monkeypatch.setattr(Reading, "share", share)
    at_once, in_stages = longer_run(4), longer_run(1)
    assert in_stages.sizes["time"] == 25 and len(begun) == len(set(begun)) > 6
    np.testing.assert_allclose(in_stages["running_onsager"], at_once["running_onsager"], rtol=1e-6)


def test_runs_that_agree_on_a_slow_decay_leave_room_for_the_rate_that_they_share():
    """An alternating Heisenberg chain at T = J had L = 3.2 at all bonds from 16 to 64, with a
    relaxation time of 82, and then L = 3.9 at bonds 91 and 128.
    """
    windows, ones = 2.86 * 2 ** (np.arange(37) / 4), np.ones((2, 5, 37, 1, 1))
    left = np.exp(-0.75 * windows / 82)[:, None, None] * ones
    matrices = 3.2 * (1 - left), 3.2 * ones, 3.2 / 82 * left, ones
    runs = Integrals(np.array([16, 23, 32, 45, 64]), windows, *matrices, None, None)
    limit = Reading(runs, np.ones(1), [0], lambda: False).onsager[0, 0].limit
    assert 3.9 - limit.value < 2 * limit.uncertainty < 2


@pytest.mark.parametrize(("is_integrable", "regime"), [(False, "diffusive"), (True, "unsettled")])
def test_an_integral_that_levels_off_on_an_integrable_chain_is_no_coefficient(
    is_integrable, regime
):
    """At bonds up to 181, that of Hubbard's spin does so, though it should grow without end."""
    times, ends = np.arange(641) / 10, 2 * 2 ** (np.arange(21) / 4)
    correlation = np.exp(-times / 2)[:, None, None]
    curves = (np.tile(each, (2, 3, 1, 1, 1)) for each in running_integrals(correlation, 0.1, ends))
    held = np.ones((2, 3, 21, 1, 1)), times, np.tile(correlation[:, 0], (2, 3, 1, 1))
    integrals = Integrals(np.array([32, 45, 64]), ends, *curves, *held)
    reading = Reading(integrals, np.zeros(1), [0], lambda: is_integrable)
    assert reading.regimes == [regime]
    assert reading.is_far_from_settling(1e-3) == is_integrable
