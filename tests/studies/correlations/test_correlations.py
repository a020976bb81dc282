import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from tests.exact import ISING, ExactChain, random_terms
from tests.pace import one_slow
from validation.exact_correlations import by_diagonalisation, by_wick

EXACT = lt.Ensemble(max_bond=256, dt=0.1, companion=False)
TIMES = [0, 0.7]


def fermion_terms(rng, sites):
    hop, pair = (rng.normal(size=sites) / 2 + 0.3j * rng.normal() for _ in range(2))
    terms = {"cdag c": hop, "c cdag": -hop.conj(), "n n": rng.normal(), "n": rng.normal(size=sites)}
    return terms | {"cdag cdag": pair, "c c": -pair.conj()}


def long_fermion_terms(rng, sites):
    return fermion_terms(rng, sites) | {"cdag I c": 0.3, "c I cdag": -0.3}


def spinful_terms(rng, sites):
    hops = {f"cdag_{s} c_{s}": -0.6 for s in ("up", "down")}
    hops |= {f"c_{s} cdag_{s}": 0.6 for s in ("up", "down")}
    return hops | {"n_up*n_down": 1.1, "n_up": rng.normal(size=sites)}


def boson_terms(rng, sites):
    hop = rng.normal(size=sites) / 3 + 0.2j
    return {"bdag b": hop, "b bdag": hop.conj(), "n*n": 0.4, "n": rng.normal(size=sites) / 2}


CASES = {
    "spins": ("spin-1/2", 5, random_terms, "S+", {"S- Z": 1, "X": 0.5j}),
    "energy and current": ("spin-1/2", 5, random_terms, "current", "energy"),
    "currents": ("spin-1/2", 5, random_terms, "current", "current"),
    "fermions": ("fermion", 5, fermion_terms, "c", "cdag"),
    "odd words": ("fermion", 6, long_fermion_terms, {"c n": 1, "cdag": 0.4j}, "n cdag"),
    "even words": ("fermion", 5, fermion_terms, "cdag cdag", "c c"),
    "spinful": ("spinful-fermion", 3, spinful_terms, "c_down", {"cdag_down*n_up": 1}),
    "bosons": ("boson-2", 4, boson_terms, "b", "bdag"),
}

ODD = ("fermions", "odd words", "spinful")


def job(case, cyclic):
    site, sites, terms_for, a, b = CASES[case]
    rng = np.random.default_rng(list(CASES).index(case))
    terms, beta = terms_for(rng, sites), rng.uniform(0.3, 1.2, sites)
    exact, origin = ExactChain(sites, terms, cyclic, site), sites - 1 if cyclic else 2

    def everywhere(operand):
        named = {"energy": exact.densities, "current": exact.currents}
        words = {operand: 1} if isinstance(operand, str) else operand
        if isinstance(operand, str) and operand in named:
            return named[operand]
        return [exact.terms_at(words, n) for n in range(sites)]

    operators = everywhere(a), everywhere(b)[origin]
    answer = by_diagonalisation(exact, beta, TIMES, *operators)
    assert min(np.abs(answer.real).max(), np.abs(answer.imag).max()) > 0.005
    chain = lt.Chain(sites, terms, cyclic=cyclic, site=site)
    return (chain, beta, TIMES, a, b), {"origin": origin, "workers": 1}, answer, (exact, *operators)


@pytest.mark.quick_cases(2)
@pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
@one_slow("cyclic", False, True)
@pytest.mark.parametrize("case", CASES)
def test_ensemble_matches_full_diagonalisation(case, cyclic):
    arguments, options, answer, _ = job(case, cyclic)
    run = lt.correlations(*arguments, method=EXACT, **options)
    np.testing.assert_allclose(run["correlation"], answer, atol=2e-6 * np.abs(answer).max())


@pytest.mark.quick_cases(24, 25)
@pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
@pytest.mark.parametrize(
    "method", [lt.Dense(), lt.MPS(dt=0.1, cutoff=0, companion=False)], ids=["dense", "mps"]
)
@one_slow("cyclic", False, True)
@pytest.mark.parametrize("case", CASES)
def test_one_pure_state_matches_full_diagonalisation(case, cyclic, method):
    arguments, options, _, (exact, probes, source) = job(case, cyclic)
    run = lt.correlations(*arguments, method=method, samples=1, seed=1, **options)
    psi, is_even = lt.prepare(*arguments[:2], method=method, seed=1).to_dense(), case not in ODD
    perturbed = source @ psi - is_even * np.vdot(psi, source @ psi) * psi
    later = [(u @ psi, u @ perturbed) for u in map(exact.propagator, TIMES)]
    answer = [[np.vdot(bra, probe @ ket) for probe in probes] for bra, ket in later]
    np.testing.assert_allclose(run["correlation"], answer, atol=2e-6 * np.abs(answer).max())


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(
    "method", [lt.Dense(), lt.MPS(initial_bond=4, companion=False)], ids=["dense", "mps"]
)
@pytest.mark.parametrize("case, cyclic", [("spins", False), ("fermions", True), ("bosons", False)])
def test_the_mean_of_pure_states_matches_full_diagonalisation(case, cyclic, method):
    arguments, options, answer, _ = job(case, cyclic)
    run = lt.correlations(*arguments, method=method, samples=80, seed=1, **options)
    error, signal = run["correlation_error"].values, np.abs(answer).max()
    assert np.all(np.abs(run["correlation"].values - answer) < 4 * error + 1e-3 * signal)
    assert error.max() < 0.1 * signal


def hopping(sites, cyclic=False):
    return lt.Chain(sites, {"cdag c": 0.5, "c cdag": -0.5}, site="fermion", cyclic=cyclic)


@pytest.mark.slow
@pytest.mark.parametrize("kind, a, b", [("green", "c", "cdag"), ("density", "n", "n")])
def test_evolution_from_both_ends_matches_wicks_theorem_inside_a_step(kind, a, b):
    beta, times = lt.profiles.step(20, left=0.4, right=1), [0, 0.5, 1, 3]
    run = lt.correlations(hopping(20), beta, times, a, b, method=lt.Ensemble(max_bond=24))
    error = np.abs(run["correlation"].values - by_wick(0.5, beta, times, 10)[kind])
    assert run.attrs["evolution"] == "from both ends"
    assert error.max() < 2e-4
    assert np.mean(error <= 2 * run["correlation_uncertainty"].values) > 0.9


@pytest.mark.quick_cases(0)
@one_slow("cyclic", False, True)
@pytest.mark.parametrize("a, b", [("current", "energy"), ({"S+ Z": 1, "I": 0.3}, "X")])
def test_both_ways_of_evolving_agree(a, b, cyclic):
    job = lt.Chain(16, ISING, cyclic=cyclic), np.linspace(0.5, 1, 16), [0, 1, 2], a, b
    options = {"method": lt.Ensemble(max_bond=24, companion=False), "origin": 0 if cyclic else 8}
    halfway, forwards = (lt.correlations(*job, last_time=t, **options) for t in (2, 10))
    assert halfway.attrs["evolution"] != forwards.attrs["evolution"]
    signal = abs(forwards["correlation"]).max().item()
    np.testing.assert_allclose(halfway["correlation"], forwards["correlation"], atol=2e-3 * signal)


@pytest.mark.slow
def test_what_goes_round_a_ring_is_in_the_uncertainty():
    exact, times = ExactChain(8, ISING, cyclic=True), [0, 2, 8]
    probes = [exact.word("X", n) for n in range(8)]
    answer = by_diagonalisation(exact, 1, times, probes, probes[7])
    chain, method = lt.Chain(8, ISING, cyclic=True), lt.Ensemble(max_bond=16)
    run = lt.correlations(chain, 1, times, "X", "X", origin=7, method=method)
    error = np.abs(run["correlation"].values - answer)
    assert error[1].max() < 2e-4
    assert 0.005 < error[2, 3] < run["correlation_uncertainty"][2, 3] < 3 * error[2, 3]


@pytest.mark.slow
def test_local_weights_on_a_long_chain_match_wicks_theorem():
    beta, method = lt.profiles.step(40, left=1, right=3), lt.MPS(max_bond=12, initial_bond=4)
    options = {"method": method, "samples": 32, "seed": 1, "workers": 1}
    run = lt.correlations(hopping(40), beta, [0, 0.5], "n", "n", **options)
    near = {"site": slice(17, 24)}
    gaps = abs(run["correlation"] - by_wick(0.5, beta, [0, 0.5], 20)["density"]).isel(near)
    assert "weight_window" in run.attrs
    assert 0.5 < np.sqrt(np.mean((gaps / run["correlation_error"].isel(near))[1] ** 2)) < 1.6
    assert gaps.max() < 0.01


SHORT = lt.models.xxz(6), 1, [0, 1], "S+", "S-"


def test_shards_merge_into_the_whole_run():
    options = {"method": lt.Dense(), "samples": 4, "seed": 1, "workers": 1}
    shards = [lt.correlations(*SHORT, shard=(k, 2), **options) for k in (1, 2)]
    xr.testing.assert_allclose(lt.merge(shards), lt.correlations(*SHORT, **options))


@pytest.mark.slow
def test_a_checkpoint_takes_later_times_up_to_last_time(tmp_path, begun):
    job = lt.Chain(14, ISING), 0.5
    options = {"method": lt.Ensemble(max_bond=16, companion=False), "a": "X", "b": "X"}
    saved = {"checkpoint": lt.Checkpoint(tmp_path / "saved", keep_states=True), **options}
    lt.correlations(*job, [0, 0.5], last_time=1.5, **saved)
    with pytest.raises(lt.InputError, match="last_time differs"):
        lt.correlations(*job, [0, 0.5, 1], **saved)
    longer = lt.correlations(*job, [0, 0.5, 1, 1.5], **saved)
    assert len(begun) == 1
    assert longer.attrs["evolution"] == "from both ends"
    xr.testing.assert_identical(longer, lt.correlations(*job, [0, 0.5, 1, 1.5], **options))


@pytest.mark.slow
def test_convergence_compares_both_parts():
    job = hopping(10), 1, [0, 3], "c", "cdag"
    runs = lt.convergence(lt.correlations, *job, method=lt.Ensemble(), max_bonds=[24, 32])
    gap = abs(runs["correlation"].diff("run")).max().item()
    assert runs["gap"].max() == pytest.approx(gap)
    assert len(lt.plot.convergence(runs)[0].lines) >= 2


def test_an_accuracy_is_reached():
    arguments, options, answer, _ = job("spins", False)
    run = lt.correlations(*arguments, accuracy=1e-5, **options)
    assert np.abs(run["correlation"].values - answer).max() < 1e-5 * np.abs(answer).max()


@pytest.mark.parametrize(
    "a, b, options, message",
    [
        ("n", "n n n", {"origin": 4}, "does not fit at origin 4. The last site .* is 3"),
        ("n", "n", {"origin": 6}, "origin"),
        ("c", "n", {}, "a is odd in fermions and the other operator is even"),
        ({"c": 1, "n": 1}, "cdag", {}, "mixes terms that are odd"),
        ("Sz", "n", {}, "In a: .* It can also be one of 'energy', 'current'"),
        ("n", "current", {"origin": 0}, "b is a constant at origin 0"),
        ("n", "n", {"last_time": 0.5}, "past last_time"),
    ],
)
def test_bad_input_is_refused_before_any_work(a, b, options, message, begun):
    with pytest.raises(lt.InputError, match=message):
        lt.correlations(hopping(6), 1, [0, 1], a, b, **options)
    assert not begun


def test_a_current_that_is_longer_than_its_ring_is_refused():
    with pytest.raises(lt.InputError, match="b spans 6 sites"):
        lt.correlations(lt.models.j1_j2(5, cyclic=True), 1, [0], "current", "current")
