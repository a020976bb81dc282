"""Correlators between all sites, shots and product states, against dense matrices."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm
from scipy.stats import chisquare

import mpsltpq as lt
from mpsltpq.cli.summary import summary
from mpsltpq.files.study_file import read_study
from mpsltpq.running.loop import run as carried_out
from tests.exact import PAPER, ExactChain

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
FERMIONS = {"cdag c": -0.6 * np.exp(0.4j), "c cdag": 0.6 * np.exp(-0.4j), "n n": 0.7}
TIMES = [0, 0.6]


def connected(exact, rho, a, b):
    firsts, seconds = ([exact.word(word, n) for n in range(exact.sites)] for word in (a, b))

    def mean(operator):
        return operator.multiply(rho.T).sum()

    return np.array([[mean(x @ y) - mean(x) * mean(y) for y in seconds] for x in firsts])


def assert_agrees(run, name, exact, within):
    """Within its ±, which is small beside the correlations between two sites."""
    error, stated = np.abs(run[name].values - exact), run[f"{name}_uncertainty"].values
    assert (error <= 4 * stated.max(axis=(1, 2), keepdims=True) + 1e-7).all()
    assert stated.max() < within * np.abs(exact * (1 - np.eye(len(exact[0])))).max()


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("method", [lt.Exact(), lt.Dense(), lt.MPS(), lt.Ensemble(max_bond=64)])
def test_fermions_after_a_quench_have_their_strings(method, cyclic):
    exact, levels = ExactChain(6, FERMIONS, cyclic, "fermion"), [1, 0, 0, 1, 1, 0]
    pairs = {"hop": ("cdag", "c"), "nn": ("n", "n"), "pair": ("c", "c")}
    chain, start = lt.Chain(6, FERMIONS, cyclic=cyclic, site="fermion"), lt.states.product(levels)
    run = lt.relax(chain, start, TIMES, correlators=pairs, method=method, workers=1)
    vectors = [exact.propagator(t)[:, int("".join(map(str, levels)), 2)] for t in TIMES]
    for name in ("hop", "nn"):
        states = (np.outer(each, each.conj()) for each in vectors)
        assert_agrees(run, name, [connected(exact, rho, *pairs[name]) for rho in states], 0.01)
    assert run["nn"].dims == ("time", "site", "other_site") and run["nn"].dtype == float
    assert abs(run["pair"]).max() < 1e-6 and run["trusted"].all()


@pytest.mark.quick_cases(0, 1, 3)
@pytest.mark.parametrize(
    ("method", "within"),
    [(lt.Exact(), 1e-6), (lt.Ensemble(max_bond=48), 0.01), (lt.Dense(), 0.2), (lt.MPS(), 0.5)],
)
def test_a_thermal_profile_with_terms_on_three_sites(method, within):
    terms, beta = PAPER | {"Z I X": 0.1}, np.linspace(1, 3, 8)
    options = {"samples": 48, "seed": 1} if within > 0.1 else {}
    pairs = {"zx": ("Z", "X"), "zz": ("Z", "Z")}
    run = lt.relax(
        lt.Chain(8, terms), beta, TIMES, correlators=pairs, method=method, workers=1, **options
    )
    exact = ExactChain(8, terms)
    for name, pair in pairs.items():
        states = (exact.gibbs(beta, time)[0] for time in TIMES)
        assert_agrees(run, name, [connected(exact, rho, *pair) for rho in states], within * 3)


def free_fermions(sites, filled, time, cyclic=False, loss=0):
    """⟨c†(i) c(j)⟩ for a hopping of ½."""
    hopping = -(np.eye(sites, k=1) + cyclic * np.eye(sites, k=1 - sites)) / 2
    u = expm(-1j * time * (hopping + hopping.T) - time * np.diag(loss * np.ones(sites)) / 2)
    return (u @ filled @ u.conj().T).T


@pytest.mark.parametrize("method", [lt.MPS(max_bond=24), lt.Ensemble(max_bond=48)])
def test_a_long_ring_joins_two_sites_by_the_shorter_way(method):
    chain, pairs = lt.models.t_v(24, t=0.5, v=0, cyclic=True), {"hop": ("cdag", "c")}
    run = lt.relax(chain, lt.states.neel(24), TIMES, correlators=pairs, method=method, workers=1)
    filled = np.diag(np.arange(24) % 2)
    assert run.attrs["layout"] == "loop"
    assert_agrees(run, "hop", [free_fermions(24, filled, t, True) for t in TIMES], 0.01)


def test_with_a_loss_of_fermions():
    chain, baths = lt.models.t_v(10, t=0.5, v=0), [lt.Bath([2, 7], {"c": 0.5})]
    options = {"correlators": {"hop": ("cdag", "c")}, "baths": baths, "workers": 1}
    run = lt.relax(chain, lt.states.neel(10), TIMES, method=lt.Ensemble(), **options)
    filled, loss = np.diag(np.arange(10) % 2), 0.5 * np.isin(np.arange(10), [2, 7])
    assert_agrees(run, "hop", [free_fermions(10, filled, t, loss=loss) for t in TIMES], 0.01)


@pytest.mark.slow
def test_local_weights_serve_a_long_chain():
    hopping = -(np.eye(40, k=1) + np.eye(40, k=-1)) / 2
    green = np.linalg.inv(np.eye(40) + expm(2 * hopping))
    chain, pairs = lt.models.t_v(40, t=0.5, v=0), {"nn": ("n", "n")}
    method = lt.MPS(max_bond=16, initial_bond=8)
    run = lt.relax(chain, 2, [0], correlators=pairs, method=method, samples=64, seed=2, workers=1)
    assert run.attrs["weight_window"] < 40
    gaps = (run["nn"][0] - (np.diag(green.diagonal()) - green**2)) / run["nn_uncertainty"][0]
    assert 0.7 < float((gaps**2).mean()) ** 0.5 < 1.3 and run["nn_uncertainty"].max() < 0.02


def test_a_study_file_gives_the_same_and_its_shards_merge(tmp_path):
    (tmp_path / "study.toml").write_text(
        "times = [0, 0.6]\nsamples = 4\nseed = 1\nmethod = 'dense'\nworkers = 1\n"
        "state = { name = 'product', levels = [[1, 1], 0, [1, { imag = 1 }], 1] }\n"
        "correlators = { flip = ['S+', 'S-'] }\nbaths = [{ sites = 0, jumps = { S- = 1 } }]\n"
        "chain = { model = 'xxz', sites = 4 }"
    )
    job = lt.models.xxz(4), lt.states.product([[1, 1], 0, [1, 1j], 1]), TIMES
    options = {"correlators": {"flip": ("S+", "S-")}, "baths": [lt.Bath(0, {"S-": 1})]}
    options |= {"samples": 4, "seed": 1, "method": lt.Dense(), "workers": 1}
    run = carried_out(read_study(tmp_path / "study.toml"))
    for part in (1, 2):
        lt.save(lt.relax(*job, shard=(part, 2), **options), tmp_path / f"{part}.nc")
    xr.testing.assert_allclose(lt.merge([tmp_path / "1.nc", tmp_path / "2.nc"]), run)
    assert "largest |flip| between two sites" in summary(run)
    cone = lt.plot.correlators(run, origin=1)[0].collections[0].get_array()
    np.testing.assert_allclose(cone[:, [0, 2, 3]], abs(run["flip"][:, [0, 2, 3], 1]))
    plt.close("all")


@pytest.mark.parametrize(
    ("sites", "options", "message"),
    [
        (4, {"correlators": ("n", "n")}, "must map names to pairs"),
        (4, {"correlators": {"nn": "n n"}}, "must be two operators"),
        (4, {"correlators": {"bond": ("n n", "n")}}, "takes operators on one site"),
        (4, {"correlators": {"heat": ("energy", "n")}}, "takes operators on one site"),
        (4, {"correlators": {"half": ("c", "n")}}, "odd number of fermion"),
        (4, {"correlators": {"particles": ("n", "n")}}, "use the name 'particles'"),
        (8, {"observables": {"far": "n I I I n"}}, "give relax correlators="),
        (4, {"observables": {"far": {"n n": {"pairs": np.eye(4)}}}}, "give relax correlators="),
        (400, {"correlators": {"nn": ("n", "n")}}, r"400 × 400 sites would need about 18.6 TiB"),
    ],
)
def test_bad_correlators_are_refused_before_any_work(sites, options, message, begun):
    times = np.arange(1e6 if sites > 100 else 2)
    with pytest.raises(lt.InputError, match=message):
        lt.relax(lt.models.t_v(sites), 1, times, method=lt.Ensemble(), **options)
    assert begun == []


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("method", [lt.MPS(), lt.Dense(), lt.Ensemble(max_bond=256), lt.Exact()])
def test_the_histogram_of_shots_has_the_exact_probabilities(method, cyclic):
    sites, terms = 8 - 2 * cyclic, PAPER | ({} if cyclic else {"Z I X": 0.1})
    vectors = np.random.default_rng(0).normal(size=(sites, 2)) / 4 + [1, 0.8j]
    chain, start = lt.Chain(sites, terms, cyclic=cyclic), lt.states.product(vectors)
    shots = lt.prepare(chain, start, method=method).evolve(0.5).sample(100_000, seed=1)
    whole = np.ones(1)
    for vector in vectors:
        whole = np.kron(whole, vector / np.linalg.norm(vector))
    expected = 100_000 * np.abs(ExactChain(sites, terms, cyclic).propagator(0.5) @ whole) ** 2
    counts = np.bincount(shots @ 2 ** np.arange(sites)[::-1], minlength=2**sites)
    assert shots.shape == (100_000, sites) and chisquare(counts, expected).pvalue > 0.01


def test_shots_repeat_with_their_seed_and_count_the_basis_of_product():
    chain, levels = lt.models.spin_one_heisenberg(30), np.arange(30) % 3
    state = lt.prepare(chain, lt.states.product(levels))
    assert (state.sample(3) == levels).all()
    first, second, third = (state.evolve(0.3).sample(20, seed=seed) for seed in (1, 1, 2))
    assert (first == second).all() and (first != third).any() and (first.sum(axis=1) == 30).all()
    with pytest.raises(lt.InputError, match="shots must be at least 1"):
        state.sample(0)


def test_atoms_have_their_population_without_being_asked():
    run = lt.relax(lt.models.rydberg(4, v=1e-9), lt.states.product([1] * 4), [0, 1, 2])
    np.testing.assert_allclose(run["population"][:, 0], np.sin(run["time"] / 2) ** 2, atol=1e-7)
    assert "highest population" in summary(run)


@pytest.mark.parametrize(
    ("levels", "message"), [([[1, 1, 0]] * 4, "have 3 states"), ([[0, 0]] * 4, "must have a norm")]
)
def test_bad_vectors_of_a_product_state_are_refused(levels, message):
    with pytest.raises(lt.InputError, match=message):
        lt.prepare(lt.models.xxz(4), lt.states.product(levels))
