from functools import cache

import numpy as np
import pytest
import quimb.tensor as qtn
import xarray as xr
from scipy.integrate import cumulative_simpson

import mpsltpq as lt
from tests.exact import ISING, PAPER, ExactChain, random_terms
from tests.inside import strategy
from tests.pace import one_slow
from validation.exact_protocols import DephasedXX, bath_jumps, inflow, master_equation, means

pytestmark = pytest.mark.filterwarnings("ignore:The result can be trusted")
TIMES = [0, 0.6, 1.5]
EXACT = {
    "ensemble": lt.Ensemble(max_bond=256, dt=0.08, companion=False),
    "mps": lt.MPS(dt=0.08, cutoff=0, companion=False),
    "dense": lt.Dense(),
}


def wave(time):
    return 0.3 + 0.8 * np.cos(2.3 * time)


def hopping_terms(rng, sites):
    hop = rng.normal(size=sites) / 2 + 0.3j
    return {"cdag c": hop, "c cdag": -hop.conj(), "n n": rng.normal(), "n": rng.normal(size=sites)}


KINDS = {
    "spins": ("spin-1/2", random_terms, {"X": 1, "Z Y": 0.5}, {"S+": 0.6, "S- Z": 0.3}, {"Z": 0.3}),
    "fermions": (
        "fermion",
        hopping_terms,
        {"cdag cdag": 0.5, "c c": -0.5, "n": 1},
        {"cdag": 0.6, "c n": 0.4, "cdag c": 0.2},
        {"n": 0.9},
    ),
}


@cache
def job(kind, cyclic, parts, own_state=False):
    """The arguments of `relax` on four or five sites, and QuTiP's answer."""
    (site, terms_for, pushed, rates, dephasing), sites = KINDS[kind], 4 + cyclic
    rng = np.random.default_rng([list(KINDS).index(kind), cyclic])
    terms = [terms_for(rng, sites) for _ in range(2)]
    chains = [lt.Chain(sites, each, cyclic=cyclic, site=site) for each in terms]
    exact = ExactChain(sites, terms["quench" in parts], cyclic, site)
    start = rng.uniform(0.2, 1.2, sites)
    rho = ExactChain(sites, terms[0], cyclic, site).gibbs(start)[0]
    if own_state:
        even = np.array([n.bit_count() % 2 == 0 or kind == "spins" for n in range(2**sites)])
        start = even * (rng.normal(size=2**sites) + 1j * rng.normal(size=2**sites))
        rho = np.outer(start, start.conj()) / np.vdot(start, start)
    options, drive, jumps = {"quench": chains[1]} if "quench" in parts else {}, None, []
    if "drive" in parts:
        options["drive"] = lt.Drive(pushed, wave)
        drive = sum(exact.terms_at(pushed, n) for n in range(sites)), wave
    listed = [([1, sites - 2 + cyclic], rates)] * ("baths" in parts)
    listed += [(range(sites), dephasing)] * ("baths" in parts or "dephasing" in parts)
    if listed:
        options["baths"] = [lt.Bath(*each) for each in listed]
        jumps = [bath_jumps(exact, *each) for each in listed]
    states = master_equation(exact, rho, TIMES, drive, [j for each in jumps for j in each])
    answer = {"energy": means(exact.densities, states), "current": means(exact.currents, states)}
    if drive:
        heating = [1j * (drive[0] @ h - h @ drive[0]) for h in exact.densities]
        answer["power"] = wave(np.array(TIMES))[:, None] * means(heating, states)
    if jumps:
        answer["inflow"] = means([inflow(j, sum(exact.densities)) for j in jumps], states)[
            ..., None
        ]
    return (chains[0], start, TIMES), options, answer


def assert_agrees(run, answer):
    for name, expected in answer.items():
        np.testing.assert_allclose(run[name], expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.quick_cases(2)
@one_slow("cyclic", False, True)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("parts", ["quench", "drive", "baths", "quench drive baths"])
def test_ensemble_matches_the_master_equation(parts, kind, cyclic):
    if kind == "fermions" and cyclic:
        parts = parts.replace("baths", "dephasing")
    arguments, options, answer = job(kind, cyclic, parts)
    assert_agrees(lt.relax(*arguments, method=EXACT["ensemble"], **options), answer)


@pytest.mark.parametrize("method", EXACT)
@one_slow("cyclic", False, True)
@pytest.mark.parametrize("kind", KINDS)
def test_a_given_vector_follows_a_quench_and_a_drive(kind, cyclic, method):
    arguments, options, answer = job(kind, cyclic, "quench drive", own_state=True)
    run = lt.relax(*arguments, method=EXACT[method], **options)
    assert_agrees(run, answer)
    assert "sample" not in run.dims


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    "method, kind, cyclic, parts, paired",
    [
        ("dense", "spins", False, "quench drive baths", False),
        ("dense", "fermions", True, "baths", True),
        ("dense", "spins", True, "quench", True),
        ("mps", "spins", False, "quench", True),
        ("mps", "fermions", False, "quench drive dephasing", False),
        ("mps", "spins", True, "dephasing", False),
    ],
)
def test_the_mean_of_pure_states_matches_the_master_equation(method, kind, cyclic, parts, paired):
    arguments, options, answer = job(kind, cyclic, parts)
    method = lt.Dense() if method == "dense" else lt.MPS(initial_bond=4, companion=False)
    run = lt.relax(
        *arguments, method=method, samples=64, seed=1, workers=1, paired=paired, **options
    )
    errors = {name: run[f"{name}_error"].values + 1e-4 for name in answer}
    gaps = np.concatenate([((run[n].values - answer[n]) / errors[n]).ravel() for n in answer])
    signals = np.concatenate([(answer[n] / errors[n]).ravel() for n in answer])
    assert np.abs(gaps).max() < 4
    assert np.mean(gaps**2) < 2 < np.mean(signals**2) / 5


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("method", [lt.Dense(), lt.MPS(companion=False)], ids=["dense", "mps"])
def test_trajectories_of_one_spin_dephase_at_the_stated_rate(method):
    chain, plus = lt.Chain(2, {"Z": 1e-9}), np.ones(4) / 2
    options = {"baths": [lt.Bath("all", {"Sz": 2})], "observables": {"x": "X"}, "workers": 1}
    run = lt.relax(chain, plus, [0.7], method=method, samples=400, seed=1, **options)
    assert run["x"].mean() == pytest.approx(np.exp(-0.7), abs=0.09)


def test_a_jump_that_no_sample_drew_is_in_the_uncertainty():
    job = lt.Chain(2, {"Z": 1}), lt.states.product([0, 0]), [1]
    options = {"baths": [lt.Bath(0, {"S-": 1e-4})], "method": lt.Dense(), "samples": 4, "seed": 1}
    run = lt.relax(*job, workers=1, **options).isel(time=0, site=0)
    assert run["energy"] == pytest.approx(1)
    assert 1 - (2 * np.exp(-1e-4) - 1) < 2.01 * run["energy_uncertainty"] < 5e-4


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("end", ["left", "right"])
@pytest.mark.parametrize("site", ["spin-1/2", "fermion"])
def test_a_heat_bath_on_the_whole_chain_brings_it_to_its_gibbs_state(site, end):
    terms = PAPER if site == "spin-1/2" else {"cdag c": 0.5, "c cdag": -0.5, "n n": 0.7, "n": -0.2}
    chain, exact = lt.Chain(3, terms, site=site), ExactChain(3, terms, site=site)
    method = lt.Ensemble(companion=False)
    run = lt.relax(chain, 0, [600], baths=[lt.HeatBath(end, 0.8, sites=3)], method=method)
    np.testing.assert_allclose(run["energy"][0], exact.profiles(exact.gibbs(0.8)[0])[0], atol=1e-4)


@pytest.mark.slow
def test_a_chain_too_long_to_hold_follows_its_closed_equations():
    gain, loss = np.eye(12)[0] * 0.8 + np.eye(12)[-1] * 0.1, np.eye(12)[-1] * 0.7
    baths = [
        lt.Bath(0, {"S+": 0.8}),
        lt.Bath(-1, {"S+": 0.1, "S-": 0.7}),
        lt.Bath("all", {"Sz": 0.4}),
    ]
    run = lt.relax(
        lt.models.xxz(12, delta=0), 0, [2, 6], baths=baths, method=lt.Ensemble(max_bond=24)
    )
    exact = DephasedXX(gain, loss, 0.4).history(np.full(12, 0.5), [2, 6])
    np.testing.assert_allclose([run["spin"], run["spin_current"]], exact, atol=2e-4)
    assert run["trusted"].all()


@pytest.mark.quick_cases(1, 3)
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("method", [lt.MPS, lt.Ensemble])
def test_halving_the_step_under_a_drive_cuts_the_error_as_its_order_says(method, order):
    (chain, start, _), options, answer = job("spins", False, "drive", own_state=True)
    errors = []
    for dt in (0.1, 0.05) if order == 4 else (0.03, 0.015):
        settings = method(dt=dt, order=order, cutoff=0, companion=False)
        run = lt.relax(chain, start, TIMES, method=settings, **options)
        errors.append(np.abs(run["energy"].values - answer["energy"]).max())
    assert errors[0] / errors[1] == pytest.approx(2**order, rel=0.1)


@pytest.mark.parametrize("method", [lt.Dense(), lt.MPS(), lt.Ensemble()], ids=repr)
def test_the_work_equals_the_change_in_energy(method):
    arguments, options, _ = job("spins", False, "drive", own_state=True)
    run = lt.relax(*arguments, method=method, **options)
    gained, work = (run["energy"] - run["energy"][0]).sum("site"), run["work"].sum("site")
    margin = np.hypot(run["work_uncertainty"], run["energy_uncertainty"]).sum("site")
    assert (abs(gained - work) <= margin).all()
    assert margin.max() < 0.01 * abs(work).max()


def test_energy_is_balanced_site_by_site():
    (chain, beta, _), options, _ = job("spins", False, "quench drive baths")
    times = np.linspace(0, 1, 41)
    run = lt.relax(chain, beta, times, method=EXACT["ensemble"], **options)
    flow = run["current"] - run["current"].shift(site=-1, fill_value=0)
    flow += run["site_inflow"].sel(charge="energy", drop=True)
    received = run["work"] + cumulative_simpson(flow, x=times, axis=0, initial=0)
    np.testing.assert_allclose(run["energy"] - run["energy"][0], received, atol=1e-5)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize(
    "amplitude",
    [([0, 0.4, 0.4, 1, 2], [0, 0.8, -1, -1, -1]), lambda t: 2 * t if t < 0.4 else -1],
    ids=["table", "function"],
)
def test_an_amplitude_may_jump(amplitude, method):
    exact, rho = ExactChain(4, PAPER), np.diag(np.eye(16)[5])
    drive = sum(exact.word("Y", n) for n in range(4)), lambda t: 2 * t if t < 0.4 else -1.0
    answer = means(exact.densities, master_equation(exact, rho, [1], drive, marks=[0.4]))
    options = {"drive": lt.Drive({"Y": 1}, amplitude), "method": EXACT[method]}
    run = lt.relax(lt.Chain(4, PAPER), lt.states.neel(4), [0.4, 1], **options)
    np.testing.assert_allclose(run["energy"][1:], answer, atol=1e-5)


def test_the_default_step_follows_the_amplitude():
    def step(frequency):
        drive = lt.Drive({"X": 1}, {"shape": "cosine", "height": 0.1, "frequency": frequency})
        plan = strategy(lt.relax, lt.Chain(6, PAPER), 1, [5], drive=drive, method=lt.MPS())
        return plan.sampling.solver.step

    assert step(20) == pytest.approx(1 / 20, rel=0.2)
    assert step(0.1) > 0.3


@pytest.mark.parametrize("method", EXACT)
@one_slow("cyclic", False, True)
def test_every_form_of_a_state_gives_the_same_run(cyclic, method):
    terms = ISING | {"X I Y": 0.2}
    chain, exact = lt.Chain(5, terms, cyclic=cyclic), ExactChain(5, terms, cyclic)
    mps = qtn.MPS_rand_state(5, 2, dtype=complex, cyclic=True, seed=1)
    vector = np.ravel(mps.to_dense())
    answer = exact.profiles(exact.propagator(1) @ vector / np.linalg.norm(vector))[0]
    prepared = lt.prepare(lt.Chain(5, ISING, cyclic=cyclic), 3 * vector, method=EXACT[method])
    for state in (mps, mps.to_dense(), prepared):
        run = lt.relax(chain, state, [1], method=EXACT[method])
        np.testing.assert_allclose(run["energy"][0], answer, atol=1e-7)


@pytest.mark.parametrize("method", [lt.MPS(max_bond=16), lt.Ensemble(max_bond=32)], ids=repr)
@one_slow("cyclic", False, True)
def test_a_domain_wall_melts_as_free_fermions_say(cyclic, method):
    run = lt.relax(
        lt.models.xxz(24, delta=0, cyclic=cyclic), lt.states.domain_wall(24), [2], method=method
    )
    spin, _ = DephasedXX(np.zeros(24), np.zeros(24), 0).history(np.arange(24) < 12, [2])
    np.testing.assert_allclose(run["spin"][0, 6:18], spin[0, 6:18], atol=3e-4)


@pytest.mark.parametrize("method", ["mps", "dense"])
@one_slow("cyclic", False, True)
def test_the_entanglement_is_that_of_the_reduced_density_matrix(cyclic, method):
    terms = PAPER | {"X I X": 0.3}
    state = lt.prepare(lt.Chain(7, terms, cyclic=cyclic), lt.states.neel(7), method=EXACT[method])
    vector = ExactChain(7, terms, cyclic).propagator(2)[:, 0b0101010]
    halves = [vector.reshape(2**n, -1) for n in range(1, 7)]
    weights = [np.linalg.eigvalsh(m @ m.conj().T).clip(1e-30) for m in halves]
    np.testing.assert_allclose(state.entanglement(), 0, atol=1e-12)
    expected = [-w @ np.log(w) for w in weights]
    np.testing.assert_allclose(state.evolve(2).entanglement(), expected, atol=1e-6)


def test_pairing_quietens_a_weak_quench_and_keeps_its_signal():
    after = PAPER | {"X": 0.22}
    exact, before = ExactChain(6, after), ExactChain(6, PAPER)
    answer = means(exact.densities, master_equation(exact, before.gibbs(1.5)[0], [0, 2]))
    job = {
        "quench": lt.Chain(6, after),
        "method": lt.Dense(),
        "samples": 16,
        "seed": 1,
        "workers": 1,
    }
    plain, paired = (
        lt.relax(lt.Chain(6, PAPER), 1.5, [0, 2], paired=p, **job) for p in (False, True)
    )
    assert paired["energy_error"].max() < plain["energy_error"].max() / 10
    assert np.all(abs(paired["energy"] - answer) < 4 * paired["energy_uncertainty"])
    np.testing.assert_allclose(
        lt.coarse_grain(paired, width=1e-3)["energy_error"], paired["energy_error"], atol=1e-9
    )


DRIVEN = {"drive": lt.Drive({"X": 1}, wave), "baths": [lt.Bath(0, {"Z": 1})], "workers": 1}


@pytest.mark.quick_cases(0, 2)
@pytest.mark.parametrize(
    "method", [lt.Dense(dt=0.2), lt.MPS(dt=0.2), lt.Ensemble(dt=0.2)], ids=repr
)
def test_a_checkpoint_goes_on_and_knows_a_changed_drive_or_state(method, tmp_path, begun):
    chain, state = lt.Chain(4, PAPER), np.arange(16.0)
    options = DRIVEN | {"method": method, "samples": 2, "seed": 1}
    saved = options | {"checkpoint": lt.Checkpoint(tmp_path / "saved", keep_states=True)}
    lt.relax(chain, state, [0.5], **saved)
    count, longer = len(begun), lt.relax(chain, state, [0.5, 1], **saved)
    assert len(begun) == count
    xr.testing.assert_allclose(longer, lt.relax(chain, state, [0.5, 1], **options))
    other = lt.Drive({"X": 1}, lambda t: wave(t) + 1e-3 * (t > 0.8))
    with pytest.raises(lt.InputError, match=r"drive\.amplitude differs"):
        lt.relax(chain, state, [0.5, 1], **saved | {"drive": other})
    with pytest.raises(lt.InputError, match=r"state\.fingerprint differs"):
        lt.relax(chain, state + 1, [0.5, 1], **saved)


@pytest.mark.parametrize("start", [np.arange(16.0), 0.5], ids=["state", "beta"])
def test_shards_of_trajectories_merge(start):
    options = DRIVEN | {"method": lt.Dense(), "samples": 4, "seed": 1, "paired": True}
    job = lt.Chain(4, ISING), start, [0.5]
    options["quench"] = lt.Chain(4, PAPER)
    shards = [lt.relax(*job, shard=(k, 2), **options) for k in (1, 2)]
    xr.testing.assert_allclose(lt.merge(shards), lt.relax(*job, **options))


def test_an_accuracy_is_reached_with_baths():
    arguments, options, answer = job("spins", False, "quench drive baths")
    run = lt.relax(*arguments, accuracy=1e-5, **options)
    assert np.abs(run["current"] - answer["current"]).max() < 1e-5 * np.abs(answer["current"]).max()


def test_a_quench_is_analysed_with_the_chain_that_follows_it():
    before, after = lt.Chain(4, {"X": 1}), lt.Chain(4, {"X": 2})
    run = lt.relax(before, 0.6, [0, 1], quench=after, method=lt.Ensemble())
    eos = lt.equation_of_state(after, np.linspace(0.2, 0.4, 5), method=lt.Ensemble())
    for heated in (lt.local_temperature(run, eos), lt.local_temperature(run, exact=True)):
        np.testing.assert_allclose(heated["local_beta"], 0.3, atol=1e-4)
    with pytest.raises(lt.InputError, match="its own quench"):
        lt.solve_hydrodynamics(run, eos, 1)


def driven(amplitude):
    return {"drive": lt.Drive({"X": 1}, amplitude)}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"quench": lt.Chain(5, PAPER)}, "quench is an open chain of 5 .* but chain is .* of 4"),
        ({"quench": lt.Chain(4, PAPER, cyclic=True)}, "quench is a ring"),
        ({"beta": lt.states.neel(6)}, "state has 6 sites, but the chain has 4"),
        ({"beta": np.eye(32)[0]}, "32 entries, which is for 5 sites"),
        ({"beta": np.zeros(16)}, "state is zero"),
        ({"beta": lt.states.product([0, 2, 0, 0])}, "level 2 on site 1"),
        ({"beta": qtn.MPS_rand_state(4, 2, phys_dim=3)}, "sites have 3 states"),
        ({"beta": lt.states.neel(4), "potentials": {}}, "leave out the potentials"),
        (driven(([0, 1], [0, 1])), "runs from time 0 to 1, but the run goes from 0 to 2"),
        (driven(lambda t: np.nan if t > 1 else 0), "amplitude at time 1.* not nan"),
        (driven(lambda t: 1 / 0), "fails at time .* ZeroDivisionError"),
        (driven({"shape": "cosine", "height": 1}), "needs its frequency"),
        (driven(0.3), "must be a function of time"),
        ({"drive": lt.Drive({"S+": 1}, np.cos)}, "In the drive: The terms are not Hermitian"),
        ({"baths": [lt.Bath(4, {"S-": 1})]}, "In bath 0: A site must be at most 3"),
        ({"baths": [lt.Bath(-1, {"S- Z": 1})]}, "does not fit at site 3"),
        ({"baths": [lt.HeatBath("left", 1, beta_potentials={"spin": 1})]}, "cannot be 'spin'"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, message, begun):
    with pytest.raises(lt.InputError, match=message):
        lt.relax(**{"chain": lt.Chain(4, PAPER), "beta": 1, "times": [2]} | options)
    assert not begun


def test_a_negative_rate_is_refused():
    with pytest.raises(lt.InputError, match="rate of 'S-' is -1, but a rate cannot be negative"):
        lt.Bath(0, {"S-": -1})
