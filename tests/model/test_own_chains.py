"""Any site, range and charge, through every method, against full diagonalisation."""

import numpy as np
import pytest
import quimb.tensor as qtn
import scipy.linalg

import mpsltpq as lt
from mpsltpq.running.state import inner_state
from tests.exact import ExactChain
from tests.inside import as_vector_state, cooled

# For each site: the charge, and the operators that raise and lower it.
LADDERS = {
    "spin-1/2": ("Sz", "S+", "S-"),
    "fermion": ("n", "cdag", "c"),
    "boson-2": ("n", "bdag", "b"),
}
# site, sites, longest term, cyclic
CASES = [
    ("spin-1/2", 6, 3, False),
    ("spin-1/2", 7, 4, False),
    ("spin-1/2", 7, 3, True),
    ("spin-1/2", 7, 4, True),
    ("fermion", 5, 2, False),
    ("fermion", 6, 2, True),
    ("fermion", 7, 2, True),
    ("fermion", 6, 3, True),
    ("fermion", 7, 4, True),
    ("boson-2", 4, 3, False),
    ("boson-2", 4, 2, True),
]


def conserving_terms(rng, site, sites, span):
    """Complex, disordered hopping over every range up to `span`, with interactions."""
    charge, up, down = LADDERS[site]
    terms = {charge: rng.normal(size=sites) / 2, f"{charge}*{charge} {charge}": rng.normal()}
    for between in range(span - 1):
        middle = "".join(f"{name} " for name in rng.choice(["I", charge], between))
        hop = (rng.normal(size=sites) + 1j * rng.normal()) / 3
        terms[f"{up} {middle}{down}"] = hop
        terms[f"{down} {middle}{up}"] = hop.conj() * (-1 if site == "fermion" else 1)
    return terms


def drawn(case):
    site, sites, span, cyclic = case
    rng = np.random.default_rng(CASES.index(case))
    terms, charge = conserving_terms(rng, site, sites, span), {LADDERS[site][0]: 1}
    chain = lt.Chain(sites, terms, cyclic=cyclic, site=site, charges={"q": charge})
    exact = ExactChain(sites, terms, cyclic, site)
    return chain, exact, [exact.terms_at(charge, n) for n in range(sites)], rng


def dense(mpo):
    return np.asarray(mpo.to_dense())


def check_against_exact(chain, exact, charges, beta, mu, method, time=1.0):
    """From the method's own start, every density and current of every charge."""
    k = exact.weighted(beta) - sum(
        b * m * q for name in charges for b, m, q in zip(beta, mu[name], charges[name], strict=True)
    )
    step = exact.propagator(time) @ scipy.linalg.expm(-k / 2)
    start = lt.prepare(chain, 0, method=method, seed=1).to_dense()
    rho = step @ (start if start.ndim == 2 else np.outer(start, start.conj())) @ step.conj().T
    rho /= np.trace(rho)
    state = lt.prepare(chain, beta, potentials=mu, method=method, seed=1).evolve(time)
    for name, densities in {"energy": exact.densities, **charges}.items():
        for found, operators in (
            (state.density(name), densities),
            (state.current(name), exact.currents_of(densities)),
        ):
            expected = [op.multiply(rho.T).sum().real for op in operators]
            np.testing.assert_allclose(found, expected, atol=2e-5, err_msg=name)
    return state


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_densities_sum_to_h_and_every_charge_obeys_continuity(case):
    chain, exact, charges, _ = drawn(case)
    hamiltonian = dense(chain.hamiltonian())
    np.testing.assert_allclose(hamiltonian, exact.weighted(1), atol=1e-13)
    for name, densities in (("energy", exact.densities), ("q", charges)):
        currents = [dense(chain.current(n, name)) for n in range(chain.sites)]
        for n, expected in enumerate(densities):
            density = dense(chain.density(n, name))
            np.testing.assert_allclose(density, expected.toarray(), atol=1e-13)
            change = 1j * (hamiltonian @ density - density @ hamiltonian)
            np.testing.assert_allclose(
                change, currents[n] - currents[(n + 1) % chain.sites], atol=1e-12
            )


FINE = [lt.MPS(tolerance=2e-5, cutoff=1e-14), lt.Dense(), lt.Ensemble(max_bond=256, tolerance=2e-5)]
every_method = pytest.mark.parametrize("method", FINE, ids=["mps", "dense", "ensemble"])


@pytest.mark.quick_cases(13, 14, 18)
@every_method
@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_method_agrees_with_full_diagonalisation(case, method):
    chain, exact, charges, rng = drawn(case)
    beta, mu = rng.uniform(0.2, 1, chain.sites), {"q": rng.normal(size=chain.sites)}
    check_against_exact(chain, exact, {"q": charges}, beta, mu, method, time=0.5)


@pytest.mark.quick_cases(1)
@every_method
def test_a_t_v_ring_of_8_has_the_signs_of_both_parities(method):
    chain = lt.models.t_v(8, t=0.5, v=0.7, cyclic=True)
    exact = ExactChain(8, {"cdag c": -0.5, "c cdag": 0.5, "n n": 0.7}, True, "fermion")
    number = {"particles": [exact.word("n", n) for n in range(8)]}
    beta, mu = np.repeat([1.0, 2.0], 4), {"particles": np.linspace(-0.5, 1, 8)}
    state = check_against_exact(chain, exact, number, beta, mu, method, time=1.5)
    if state.to_dense().ndim == 1:
        odd = [bool(n.bit_count() % 2) for n in range(256)]
        assert 0.2 < np.linalg.norm(state.to_dense()[odd]) ** 2 < 0.8
        psi = state.to_mps()
        assert qtn.expec_TN_1D(psi.H, chain.density(7), psi) == pytest.approx(state.energy()[7])


@pytest.mark.quick_cases(0, 1, 2)
@every_method
@pytest.mark.parametrize("cyclic", [False, True])
def test_a_hubbard_chain_of_4(method, cyclic):
    hops = {
        f"{a}_{s} {b}_{s}": t
        for s in ("up", "down")
        for a, b, t in (("cdag", "c", -0.5), ("c", "cdag", 0.5))
    }
    exact = ExactChain(4, hops | {"n_up*n_down": 2}, cyclic, "spinful-fermion")
    charges = {
        "particles": [exact.terms_at({"n_up": 1, "n_down": 1}, n) for n in range(4)],
        "spin": [exact.terms_at({"n_up": 0.5, "n_down": -0.5}, n) for n in range(4)],
    }
    mu = {"particles": np.array([1, 0.5, 0, 1]), "spin": np.array([0.5, 0.5, -0.3, 0])}
    check_against_exact(
        lt.models.hubbard(4, t=0.5, u=2, cyclic=cyclic),
        exact,
        charges,
        np.array([1, 1, 0.5, 0.5]),
        mu,
        method,
    )


@pytest.mark.parametrize(("sites", "span", "bond"), [(14, 3, 32), (15, 3, 32), (13, 4, 32)])
def test_long_terms_on_a_loop_match_the_same_dense_state(sites, span, bond):
    terms = conserving_terms(np.random.default_rng(0), "spin-1/2", sites, span)
    chain, method = lt.Chain(sites, terms, cyclic=True), lt.MPS(max_bond=bond, initial_bond=1)
    start = lt.prepare(chain, 0, method=method, seed=1)
    assert inner_state(start).solver.resolution.layout == "loop"
    own, exact = (
        cooled(s, np.full(sites, 0.3)).evolve(0.3) for s in (start, as_vector_state(start))
    )
    np.testing.assert_allclose(
        [own.energy(), own.current()], [exact.energy(), exact.current()], atol=3e-4
    )


def test_truncation_keeps_the_energy_and_spin_of_a_chain_with_long_terms():
    chain, method = lt.models.j1_j2(8), lt.Ensemble(max_bond=16, companion=False, tolerance=1e-5)
    first = lt.prepare(
        chain, np.linspace(0, 1, 8), beta_potentials={"spin": np.linspace(1, 0, 8)}, method=method
    )
    last = first.evolve(2)
    for name in ("energy", "spin"):
        assert np.abs(last.density(name) - first.density(name)).max() > 0.01
        assert last.density(name).sum() == pytest.approx(first.density(name).sum(), abs=1e-4)


def test_a_site_of_the_users_own_matrices_is_like_a_named_one():
    pauli = {"A": [[0, 1], [1, 0]], "B": np.array([[0, -1j], [1j, 0]])}
    own, named = lt.Chain(4, {"A B": 1, "A*B*B": 2}, site=pauli), lt.Chain(4, {"X Y": 1, "X": 2})
    np.testing.assert_allclose(dense(own.hamiltonian()), dense(named.hamiltonian()), atol=1e-14)


@pytest.mark.parametrize(
    ("chain", "ground"),
    [
        (lt.models.j1_j2(8, cyclic=True), -3),  # Majumdar and Ghosh: −3/8 on each site
        (lt.models.ladder(6, j_leg=0, j_rung=2), -4.5),  # three singlets
        (lt.models.ladder(4), -2),  # a Heisenberg ring of 4
        (lt.models.xxz(4, delta=0), -np.sqrt(5) / 2),  # free fermions
        (lt.models.spin_one_heisenberg(2), -2),
        (lt.models.mixed_field_ising(3, j=0, hx=3, hz=4), -15),
        (lt.models.t_v(4, v=0, cyclic=True), -2),
        (lt.models.hubbard(2, u=3), -1),  # the dimer: (U − √(U² + 16 t²)) / 2
    ],
    ids=repr,
)
def test_named_models_have_their_known_ground_energies(chain, ground):
    assert np.linalg.eigvalsh(dense(chain.hamiltonian()))[0] == pytest.approx(ground)


def test_what_is_too_large_or_has_no_state_is_refused():
    with pytest.raises(lt.InputError, match="max_bond of at least 64"):
        lt.prepare(lt.models.hubbard(20), 1, method=lt.Ensemble(max_bond=48))
    with pytest.raises(lt.InputError, match="Dense on 20 sites would need"):
        lt.prepare(lt.models.hubbard(20), 1, method=lt.Dense())
    with pytest.raises(lt.InputError, match="no state of its own"):
        lt.cross_validate(lt.models.t_v(16, cyclic=True), 1, [0])
