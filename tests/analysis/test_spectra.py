from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy.special import ellipk

import mpsltpq as lt
from mpsltpq.analysis.fourier_transform import continued
from mpsltpq.cli.summary import summary
from tests.exact import ExactChain, random_terms
from tests.pace import one_slow
from validation.exact_correlations import conductivity_by_diagonalisation, spectral_lines

pytestmark = pytest.mark.filterwarnings(
    "ignore:The correlation has", "ignore:The sites differ", "ignore:There is no plateau"
)
TERMS, TIMES, BETA = random_terms(np.random.default_rng(3), 5), np.arange(0, 9.1, 0.25), 0.8
EXACT = lt.Ensemble(max_bond=256, dt=0.25)


@cache
def run_on_five_sites(**options):
    options = options or {"method": EXACT}
    return lt.correlations(lt.Chain(5, TERMS), BETA, TIMES, "S-", "S+", origin=1, **options)


def broadened_lines(spectrum):
    """The real part of the one-sided transform, by quadrature, from the exact lines."""
    exact = ExactChain(5, TERMS)
    probes = [exact.word("S-", n) for n in range(5)]
    gaps, weights = spectral_lines(exact, BETA, probes, exact.word("S+", 1))
    weights = np.exp(-1j * np.outer(spectrum["momentum"], np.arange(5) - 1)) @ weights
    times = np.linspace(0, 30, 1501)
    series = weights @ np.exp(-1j * np.outer(gaps, times)) * np.exp(-((times / 3) ** 2) / 2)
    waves = np.exp(1j * np.outer(spectrum["frequency"], times))
    return 2 * np.trapezoid(series[:, None] * waves, times).real


@pytest.mark.slow
@one_slow("sampled", False, True)
def test_a_spectrum_is_the_exact_lines_broadened(sampled):
    options = {"method": lt.Dense(), "samples": 256, "seed": 1, "workers": 1} if sampled else {}
    spectrum = lt.structure_factor(run_on_five_sites(**options), frequencies=np.arange(-4, 4, 0.3))
    exact, stated = broadened_lines(spectrum), spectrum["structure_factor_uncertainty"].values
    gaps = np.abs(spectrum["structure_factor"].values - exact) / stated
    assert 0.6 < np.sqrt(np.mean(gaps**2)) < 1.4 if sampled else gaps.max() < 2
    assert stated.max() < (0.1 if sampled else 0.01) * exact.max()
    assert (lt.error_budget(spectrum).loc["structure_factor", "sampling"] > 0) == sampled


@cache
def precessing():
    chain = lt.Chain(4, {"Sz": -2})
    return lt.correlations(chain, 1, np.arange(0, 8.1, 0.25), "S+", "S-", method=lt.Ensemble())


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("window", ["gaussian", "hann", "tukey", "box"])
def test_a_sharp_line_keeps_its_weight_and_is_as_wide_as_the_resolution(window):
    spectrum = lt.structure_factor(precessing(), window=window)
    weight = spectrum["structure_factor"].integrate("frequency") / (2 * np.pi)
    np.testing.assert_allclose(weight, 1 / (1 + np.exp(-2)), rtol=1e-5)
    np.testing.assert_allclose(spectrum["static_structure_factor"], weight, rtol=1e-9)
    edges = 2 + spectrum.attrs["resolution"] * np.array([-0.5, 0, 0.5])
    line = lt.structure_factor(precessing(), frequencies=edges, window=window)["structure_factor"]
    np.testing.assert_allclose(line[0] / line[0, 1], [0.5, 1, 0.5], atol=2e-3)


def test_prediction_continues_damped_waves_and_is_marked():
    steps = np.arange(80)
    series = np.exp((0.7j - 0.02) * steps) + 0.3 * np.exp((-1.9j - 0.05) * steps)
    np.testing.assert_allclose(continued(series[None, :30], 80)[0], series, atol=1e-9)
    plain, sharper = (lt.structure_factor(precessing(), predict_to=t) for t in (None, 24))
    assert sharper.attrs["resolution"] == pytest.approx(plain.attrs["resolution"] / 3)
    peaks = [
        each["structure_factor"].sel(frequency=2, method="nearest") for each in (plain, sharper)
    ]
    np.testing.assert_allclose(peaks[1] / peaks[0], 3, rtol=0.04)
    assert "Extrapolated" in sharper.attrs["caveat"]
    assert "extrapolated_from" not in plain.attrs


@pytest.mark.slow
def test_only_trusted_times_count_and_their_order_does_not():
    run = run_on_five_sites()
    spoilt = run.assign(
        trusted=run["time"] <= 5, correlation=run["correlation"].where(run.time <= 5)
    )
    early = lt.structure_factor(run.sel(time=slice(0, 5)))
    xr.testing.assert_allclose(lt.structure_factor(spoilt.sortby("site", ascending=False)), early)
    assert early.attrs["last_time"] == 5


def test_a_signal_at_the_end_and_folded_frequencies_are_warned_of():
    with pytest.warns(lt.AccuracyWarning, match="has reached an end by time|sites differ") as seen:
        lt.structure_factor(run_on_five_sites())
    assert len(seen) == 2
    fast = lt.correlations(
        lt.Chain(4, {"Sz": 1}), 1, np.arange(9) * 1.5, "S+ S+", "S- S-", method=EXACT
    )
    with pytest.warns(lt.AccuracyWarning, match="folded back"):
        lt.structure_factor(fast)


@pytest.mark.parametrize(
    "times, options, message",
    [
        (slice(1, None), {}, "times from 0 on"),
        ([0, 1, 2, 12, 13, 14], {}, "too far for this chain's frequencies"),
        (slice(None, None, 8), {}, "too far for this chain's frequencies"),
        (slice(None), {"frequencies": [20]}, "only up to 12.57"),
        (slice(None), {"window": "gauss"}, "Did you mean 'gaussian'"),
        (slice(None), {"predict_to": 4}, "predict_to must lie between"),
        (slice(8), {"predict_to": 4}, "needs 16 trusted times"),
    ],
)
def test_what_a_transform_cannot_use_is_refused(times, options, message):
    with pytest.raises(lt.InputError, match=message):
        lt.structure_factor(run_on_five_sites().isel(time=times), **options)


def test_a_spectrum_needs_adjoint_operators():
    run = lt.correlations(lt.Chain(3, {"X": 1}), 1, TIMES[:5], "Y", "Z", method=EXACT)
    with pytest.raises(lt.InputError, match="needs A = B†"):
        lt.structure_factor(run)


@pytest.mark.slow
def test_the_optical_conductivity_is_that_of_the_exact_lines():
    kubo = lt.green_kubo(lt.Chain(5, TERMS), BETA, [9], method=EXACT)
    with pytest.warns(lt.AccuracyWarning, match="stays in the curve"):
        spectrum = lt.optical_conductivity(kubo, window="gaussian")
    frequencies = spectrum["frequency"].values
    curve, area = conductivity_by_diagonalisation(ExactChain(5, TERMS), BETA, frequencies, 1 / 3)
    np.testing.assert_allclose(spectrum["conductivity"], curve, atol=5e-3 * curve.max())
    assert spectrum["spectral_weight"] == pytest.approx(area, rel=0.01)


@pytest.mark.slow
def test_a_conserved_current_has_a_drude_part_and_nothing_else():
    chain, method = lt.models.xxz(32, delta=0, cyclic=True), lt.Ensemble(max_bond=24)
    kubo = lt.green_kubo(chain, 1, [3], smoothing=0.9, method=method)
    spectrum = lt.optical_conductivity(kubo, charge="spin")
    # The sum rule is π times minus the energy of the XX chain, known from free fermions.
    assert spectrum["drude_part"] == pytest.approx(np.pi * 0.1177857070, rel=3e-3)
    assert spectrum["spectral_weight"] == pytest.approx(np.pi * 0.1177857070, rel=3e-3)
    assert abs(spectrum["conductivity"]).max() < 1e-3


@pytest.mark.slow
def test_the_local_spectrum_says_how_far_the_window_has_moved_it():
    """On the hot XX chain it is an elliptic integral, which diverges at frequency 0."""
    chain, times = lt.models.xxz(40, delta=0), np.arange(0, 18.1, 0.5)
    run = lt.correlations(chain, 0, times, "Sz", "Sz", method=lt.Ensemble(max_bond=16), workers=1)
    spectrum = lt.structure_factor(run, frequencies=[0, 0.7, 1])
    local, moved = spectrum["local_spectrum"], spectrum["local_spectrum_broadening"]
    np.testing.assert_allclose(local, spectrum["structure_factor"].mean("momentum"), atol=1e-12)
    exact = ellipk(1 - spectrum["frequency"][1:] ** 2 / 4) / (2 * np.pi)
    np.testing.assert_allclose(moved[1:], local[1:] - exact, rtol=0.4)
    assert moved[0] < -10 * spectrum["local_spectrum_uncertainty"][0]
    assert "which is more than its +-" in summary(spectrum)
