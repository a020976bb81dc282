"""Noisy circuits, trajectories of an MPS, and P(Q), against a dense density matrix."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.cli.summary import summary
from mpsltpq.files.study_file import read_study
from mpsltpq.running.loop import run as carried_out
from tests.combinations.cases import CHARGES, Case
from tests.combinations.outcomes import outcome

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
ONE = np.ones(1)
XXZ = {"Sx Sx": ONE, "Sy Sy": ONE, "Sz Sz": 0.6 * ONE}
BRICKS = [{n: {w: 2 * c[0] for w, c in XXZ.items()} for n in range(k, 3, 2)} for k in (0, 1)]
NOISE = [([0, 1, 2, 3], {"S-": 0.25, "Sz": 0.3}), ([2], {"S+": 0.1})]
BIAS = np.array([[0, 0, 0, 0], [-1, -1, 0.5, 0.5]])
JOB = Case(0, "counting", "spin-1/2", 4, False, False, XXZ, CHARGES["spin-1/2"], BIAS, np.arange(3))
METHODS = [lt.Exact(), lt.Ensemble(), lt.Dense(), lt.MPS(initial_bond=4)]


def assert_agrees(case, method, samples=60):
    """Within a ± that is small beside the signal, and tiny if there is no noise."""
    is_sampled = isinstance(method, lt.Dense | lt.MPS) and bool(case.baths or not case.start)
    options = {"samples": samples, "seed": 1} if is_sampled else {}
    found = outcome(replace(case, method=method, options=options))
    assert found.kind in ("agrees", "not trusted")[: 1 + is_sampled], found.detail
    for check in found.checks:
        stated = check.uncertainties.max()
        assert check.errors.max() < 4 * stated + 1e-6, check.name
        assert stated < (0.25 if is_sampled else 2e-3) * check.signal, check.name


@pytest.mark.quick_cases(0, 1, 4, 5, 6)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layers", [[], BRICKS])
def test_the_distribution_and_the_cumulants_with_noise(method, layers):
    case = replace(JOB, cut=2, distribution=True, baths=NOISE, layers=layers)
    assert_agrees(case if layers else replace(case, times=np.array([0, 2])), method, 96)


@pytest.mark.quick_cases(0, 1)
@pytest.mark.parametrize("method", METHODS)
def test_a_state_that_has_coherences_across_the_cut_has_half_steps(method):
    assert_agrees(
        replace(JOB, cut=2, distribution=True, fields=BIAS + np.array([[2], [0]])), method
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("baths", [[], NOISE])
def test_a_domain_wall_in_a_circuit(method, baths):
    start = "product", np.array([0, 0, 1, 1])
    case = replace(JOB, cut=2, distribution=True, baths=baths, layers=BRICKS, start=start)
    assert_agrees(case, method, 30)


@pytest.mark.quick_cases(0, 1, 2, 3)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "changes",
    [
        {"start": ("product", np.array([0, 0, 1, 1])), "correlators": {"zz": ("Sz", "Sz")}},
        {"is_heated": True, "fields": 3 * BIAS + np.array([[6], [0]])},
    ],
)
def test_a_noisy_circuit_by_itself_or_as_a_quench(method, changes):
    assert_agrees(replace(JOB, study="relax", baths=NOISE, layers=BRICKS, **changes), method, 320)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"baths": [([1], {"S- I + I S-": 0.6})]},
        {"terms": {word: {"strength": 1, "power": 1.5} for word in ("Sx Sx", "Sy Sy")}},
        {"cyclic": True},
    ],
)
def test_the_trajectories_of_an_mps_solve_the_lindblad_equation(changes):
    case = replace(JOB, study="relax", baths=NOISE, start=("product", np.array([0, 0, 1, 0])))
    assert_agrees(replace(case, **changes), lt.MPS(), 320)


def test_a_study_file_gives_the_same_and_its_shards_merge(tmp_path):
    (tmp_path / "study.toml").write_text(
        "study = 'counting'\ncharge = 'spin'\ndistribution = true\nbeta = 0\ntimes = [0, 1]\n"
        "samples = 4\nseed = 1\nmethod = 'dense'\nworkers = 1\n"
        "baths = [{ sites = 'all', jumps = { S- = 0.2 } }]\n"
        "chain = { model = 'fsim_circuit', sites = 4 }"
    )
    job = lt.models.fsim_circuit(4), 0, [0, 1], "spin"
    options = {"distribution": True, "baths": [lt.Bath("all", {"S-": 0.2})]}
    options |= {"samples": 4, "seed": 1, "method": lt.Dense(), "workers": 1}
    run = carried_out(read_study(tmp_path / "study.toml"))
    for part in (1, 2):
        lt.save(lt.counting(*job, shard=(part, 2), **options), tmp_path / f"{part}.nc")
    xr.testing.assert_allclose(lt.merge([tmp_path / "1.nc", tmp_path / "2.nc"]), run)
    assert "transferred probability" in summary(run)
    [line] = lt.plot.counting(run)[2].lines
    np.testing.assert_allclose(line.get_ydata(), run["probability"][-1])
    plt.close("all")


@pytest.mark.parametrize("method", METHODS)
def test_a_noisy_distribution_goes_on_from_kept_states(method, tmp_path, begun):
    circuit, kept = lt.models.fsim_circuit(4), lt.Checkpoint(tmp_path, keep_states=True)
    options = {"distribution": True, "baths": [lt.Bath("all", {"S-": 0.3})], "order": 2}
    options |= {"method": method, "samples": 2, "seed": 1, "workers": 1}
    lt.counting(circuit, 0, [0, 1], "spin", checkpoint=kept, **options)
    begun.clear()
    later = lt.counting(circuit, 0, [0, 1, 2], "spin", checkpoint=kept, **options)
    assert begun == []
    whole = lt.counting(circuit, 0, [0, 1, 2], "spin", **options)
    xr.testing.assert_allclose(later["probability"], whole["probability"], atol=1e-9)


@pytest.mark.parametrize(
    ("baths", "message"),
    [([lt.Bath(0, {"Z Z": 1})], "only jumps on one site"), ([lt.HeatBath("left", 1)], "no temper")],
)
def test_baths_that_a_circuit_cannot_take_are_refused(baths, message):
    with pytest.raises(lt.InputError, match=message):
        lt.counting(lt.models.fsim_circuit(4), 0, [1], "spin", baths=baths)


def test_a_long_ring_of_mps_refuses_a_jump_that_has_a_string():
    ring, baths = lt.models.t_v(30, cyclic=True), [lt.Bath(0, {"c": 1})]
    with pytest.raises(lt.InputError, match="only jumps on one site that are even"):
        lt.relax(ring, 1, [1], baths=baths, method=lt.MPS())


def test_a_kurtosis_that_is_undefined_at_time_0_is_still_given_later():
    job = lt.models.xxz(6, delta=0.5), 0, [0, 1], "spin"
    found, exact = (lt.counting(*job, method=m)["kurtosis"] for m in (lt.Ensemble(), lt.Exact()))
    assert found[0].isnull() and found[1] == pytest.approx(exact[1].item(), rel=0.02)
