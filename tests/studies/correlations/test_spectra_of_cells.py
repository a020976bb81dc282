"""Spectra where the sites differ, the times are uneven, or a line lies out of reach."""

import numpy as np
import pytest

import mpsltpq as lt

pytestmark = pytest.mark.filterwarnings("ignore:.*The correlation has")
HOPS, TIMES = [1, 0.3], np.arange(7) / 4
EXACT = {"method": lt.Ensemble(), "workers": 1}


def dimers(times=TIMES, **options):
    terms = {"cdag c": {"repeat": np.negative(HOPS)}, "c cdag": {"repeat": HOPS}}
    chain = lt.Chain(6, terms, site="fermion")
    return lt.correlations(chain, 1, times, "c", "cdag", **EXACT | options)


def test_a_spectrum_is_the_mean_over_the_unit_cell(tmp_path):
    lt.save(dimers(), tmp_path / "run.nc")
    spectrum = lt.structure_factor(lt.load(tmp_path / "run.nc"), window="hann")
    levels, modes = np.linalg.eigh(-np.diag(np.resize(HOPS, 5), -1))
    times, q = np.r_[-TIMES[:0:-1], TIMES], spectrum["momentum"].values
    green = np.einsum("nk,tk,ok->tno", modes, np.exp(-1j * np.outer(times, levels)), modes)
    green -= np.einsum(
        "nk,tk,ok->tno", modes / (1 + np.exp(levels)), np.exp(-1j * np.outer(times, levels)), modes
    )
    by_q = sum(green[:, :, o] @ np.exp(-1j * np.outer(np.arange(6) - o, q)) for o in (2, 3)) / 2
    kernel = np.exp(1j * np.outer(times, spectrum["frequency"])) / 4
    exact = (by_q.T * np.cos(np.pi * times / 3) ** 2 @ kernel).real
    np.testing.assert_allclose(spectrum["structure_factor"], exact, atol=2e-3 * exact.max())


def test_one_origin_of_a_cell_is_not_passed_off_as_the_spectrum():
    with pytest.warns(lt.AccuracyWarning, match="whole_cell=True"):
        assert "site 3 alone" in lt.structure_factor(dimers(origin=3)).attrs["caveat"]


def test_a_checkpoint_of_one_origin_gains_the_others(tmp_path, begun):
    options = {"method": lt.MPS(companion=False), "samples": 2, "seed": 1, "times": [0, 0.2]}
    dimers(origin=3, checkpoint=tmp_path / "work", **options)
    whole = dimers(checkpoint=tmp_path / "work", **options)
    assert begun == ["disturbance-0", "disturbance-1", "disturbance_2-0", "disturbance_2-1"]
    shards = [dimers(shard=f"{k}/2", **options) for k in (1, 2)]
    np.testing.assert_allclose(lt.merge(shards)["cell_correlation"], whole["cell_correlation"])


@pytest.mark.slow
def test_uneven_times_give_the_spectrum_of_even_ones():
    uneven = TIMES + 0.06 * np.sin(np.pi * TIMES / 1.5 * 2)
    own, even = (lt.structure_factor(dimers(t), frequencies=[-1, 0, 1]) for t in (uneven, TIMES))
    np.testing.assert_allclose(own["structure_factor"], even["structure_factor"], atol=1e-4)


def test_a_line_beyond_what_the_times_resolve_is_refused():
    chain = lt.Chain(4, {"Sx Sx": 0.2, "Sy Sy": 0.2, "Sz": 6})
    far, close = (
        lt.correlations(chain, 0, np.arange(9) / n, "S- S-", "S+ S+", **EXACT) for n in (3, 8)
    )
    with pytest.raises(lt.InputError, match="folded back"):
        lt.structure_factor(far)
    line = lt.structure_factor(close, momenta=[0])["structure_factor"].idxmax("frequency")
    assert abs(line.item()) == pytest.approx(12, abs=0.5)


def test_a_staggered_operator_keeps_its_signs_where_the_runs_meet_halfway():
    job, method = (lt.models.xxz(12), 0.5, [0, 0.3]), lt.Ensemble(max_bond=16)
    staggered, plain = (
        lt.correlations(*job, a, "Sz", method=method, workers=1)["correlation"]
        for a in ({"Sz": {"repeat": [1, -1]}}, "Sz")
    )
    np.testing.assert_allclose(staggered, plain * (-1) ** np.arange(12), atol=2e-4)


def test_a_sample_that_the_source_annihilates_counts_as_zero():
    chain, method = lt.models.xxz(4), lt.MPS(symmetric=True, initial_bond=1)
    run = lt.correlations(chain, 0, [0], "S+", "S-", method=method, samples=64, seed=1, workers=1)
    own = run.isel(time=0, site=2)
    assert abs(own["correlation"] - 0.5) < 3 * own["correlation_uncertainty"] < 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The sites differ")
def test_an_analysis_of_a_disorder_mean_is_the_mean_of_the_analyses():
    def run(seed, times=TIMES):
        field = np.random.default_rng(seed).uniform(-1, 1, 3)
        chain = lt.Chain(3, {"Sx Sx": 1, "Sy Sy": 1, "Sz": field})
        return lt.correlations(chain, 1, times, "Sz", "Sz", **EXACT)

    each = np.array([lt.structure_factor(run(seed))["structure_factor"] for seed in range(3)])
    found = lt.structure_factor(lt.scan(run, seed=range(3), average="seed", workers=1))
    np.testing.assert_allclose(found["structure_factor"], each.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(
        found["structure_factor_error"], each.std(0, ddof=1) / 3**0.5, atol=1e-9
    )
    unequal = lt.scan(
        lambda n: lt.structure_factor(run(0, TIMES[:n])), n=[6, 7], average="n", workers=1
    )
    assert unequal["structure_factor"].notnull().all()
