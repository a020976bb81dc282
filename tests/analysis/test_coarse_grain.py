import numpy as np
import pytest
from scipy.integrate import simpson

import mpsltpq as lt
from mpsltpq.analysis.coarse_grain import smeared
from tests.exact import PAPER, paper_beta


def relax(cyclic=True, samples=4, times=None):
    times = np.linspace(0, 4, 41) if times is None else times
    chain = lt.Chain(8, PAPER, cyclic=cyclic)
    return lt.relax(
        chain,
        paper_beta(8),
        times,
        method=lt.Dense(),
        samples=samples,
        seed=1,
        paired=True,
        workers=1,
    )


@pytest.mark.parametrize("cyclic", [False, True])
def test_smeared_and_averaged_values_obey_continuity(cyclic):
    run = lt.coarse_grain(relax(cyclic), width=3, duration=1)
    assert run["time"][-1] == 3
    inflow = simpson(run["current"], x=run["time"], axis=0)
    change = (run["energy"][-1] - run["energy"][0]).values
    assert np.abs(change).max() > 1e-3
    np.testing.assert_allclose(change, inflow - np.roll(inflow, -1), atol=1e-7)
    assert cyclic or np.abs(inflow[0]) < 1e-15


def test_the_kernel_is_the_papers():
    run = relax()
    n = np.arange(8)
    kernel = np.exp(5 * np.cos(2 * np.pi * (n[:, None] - n) / 8))
    expected = run["energy"].values @ kernel / kernel[0].sum()
    np.testing.assert_allclose(
        lt.coarse_grain(run, concentration=5)["energy"], expected, atol=1e-14
    )


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("sites", [100, 1000])
def test_a_width_means_the_same_at_any_length(sites, cyclic):
    spread = smeared(np.eye(sites)[sites // 2], 5, cyclic)
    assert spread @ (np.arange(sites) - sites // 2) ** 2 == pytest.approx(25 / 12, rel=0.01)


def test_the_average_runs_forwards_and_errors_come_from_the_samples():
    run = relax()
    averaged = lt.coarse_grain(run, duration=2)
    window = run["current"].sel(time=slice(0.99, 3.01))
    np.testing.assert_allclose(
        averaged["current"][10], simpson(window, dx=0.1, axis=0) / 2, atol=1e-8
    )
    np.testing.assert_allclose(
        lt.coarse_grain(run, width=1e-3)["energy_error"], run["energy_error"]
    )
    # Total energy has far less noise than the sum of the sites' errors.
    assert lt.coarse_grain(run, width=100)["energy_error"].mean() < run["energy_error"].mean() / 2


def test_an_average_that_reaches_untrusted_times_is_untrusted():
    run = relax(times=np.arange(7.0))
    run["trusted"][5:] = False
    assert list(lt.coarse_grain(run, duration=2)["trusted"]) == [True, True, True, False, False]


def test_bad_input_is_refused():
    run = relax(times=[0, 1, 2])
    for source, options, message in (
        (run, {}, "Give a width"),
        (run, {"width": 2, "concentration": 5}, "not both"),
        (run, {"width": -1}, "width must be greater"),
        (run, {"duration": 5}, "lasts only 2"),
        (run, {"duration": 1}, "too far"),
        (run.isel(site=slice(4)), {"width": 2}, "all 8 sites"),
        (run.isel(time=0), {"width": 2}, r"energy over \(time, site\)"),
        (run["energy"], {"width": 2}, "must be a result of relax"),
        (lt.coarse_grain(run, width=2), {"width": 2}, "already"),
    ):
        with pytest.raises(lt.InputError, match=message):
            lt.coarse_grain(source, **options)
