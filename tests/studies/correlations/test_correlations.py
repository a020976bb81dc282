import numpy as np
import pytest

import mpsltpq as lt
from tests.exact import ExactChain, random_terms
from validation.exact_correlations import by_diagonalisation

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
    "even words": ("fermion", 5, fermion_terms, "cdag c", "c c"),
    "spinful": ("spinful-fermion", 3, spinful_terms, "c_down", {"cdag_down*n_up": 1}),
    "bosons": ("boson-2", 4, boson_terms, "b", "bdag"),
}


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

    answer = by_diagonalisation(exact, beta, TIMES, everywhere(a), everywhere(b)[origin])
    assert min(np.abs(answer.real).max(), np.abs(answer.imag).max()) > 0.005
    chain = lt.Chain(sites, terms, cyclic=cyclic, site=site)
    return (chain, beta, TIMES, a, b), {"origin": origin, "workers": 1}, answer


@pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_ensemble_matches_full_diagonalisation(case, cyclic):
    arguments, options, answer = job(case, cyclic)
    run = lt.correlations(*arguments, method=EXACT, **options)
    np.testing.assert_allclose(run["correlation"], answer, atol=2e-6 * np.abs(answer).max())


@pytest.mark.usefixtures("many_samples")
@pytest.mark.parametrize("method", [lt.Dense(), lt.MPS(initial_bond=4)], ids=["dense", "mps"])
@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_pure_states_match_full_diagonalisation(case, cyclic, method):
    arguments, options, answer = job(case, cyclic)
    run = lt.correlations(*arguments, method=method, samples=40, seed=1, **options)
    error = run["correlation_error"].values
    assert np.all(
        np.abs(run["correlation"].values - answer) < 4 * error + 1e-3 * np.abs(answer).max()
    )
    assert error.max() < 0.2 * np.abs(answer).max()
