import numpy as np
import pytest

import mpsltpq as lt
from tests.exact import PAPER, ExactChain, random_terms


def dense(mpo):
    return np.asarray(mpo.to_dense())


def test_the_derived_current_is_the_papers_closed_form():
    jz, d, gamma, b = 0.3, 0.7, -0.4, 1.1
    chain = lt.models.dm_ising(5, jz=jz, d=d, gamma=gamma, b=b, cyclic=True)
    closed_form = {
        "X Y Z": -2 * d**2,
        "Z Y X": 2 * d**2,
        "Z Y Z": 4 * d * jz,
        "Z Y I": 2 * d * b - 2 * gamma * jz,
        "X Y I": 2 * d * gamma,
    }
    exact = ExactChain(5, PAPER, cyclic=True)
    for n in range(5):
        expected = exact.terms_at(closed_form, (n - 1) % 5).toarray()
        np.testing.assert_allclose(dense(chain.current(n)), expected, atol=1e-14)


@pytest.mark.quick_cases(11)
@pytest.mark.parametrize("seed", range(12))
def test_mpos_of_random_chains_sum_to_h_and_obey_continuity(seed):
    rng = np.random.default_rng(seed)
    site = "spin-1" if seed % 3 == 0 else "spin-1/2"
    sites, cyclic = int(rng.integers(3, 5 if site == "spin-1" else 7)), seed % 2 == 0
    terms = random_terms(rng, sites, site)
    chain = lt.Chain(sites, terms, cyclic=cyclic, site=site)
    exact = ExactChain(sites, terms, cyclic, site)
    hamiltonian = dense(chain.hamiltonian())
    np.testing.assert_allclose(hamiltonian, exact.weighted(1), atol=1e-13)
    for n in range(sites):
        h = dense(chain.density(n))
        np.testing.assert_allclose(h, exact.densities[n].toarray(), atol=1e-13)
        outflow = dense(chain.current((n + 1) % sites))
        change = 1j * (hamiltonian @ h - h @ hamiltonian)
        np.testing.assert_allclose(change, dense(chain.current(n)) - outflow, atol=1e-13)


@pytest.mark.parametrize("sites", [8, 9, 11])
def test_the_closing_bond_has_z_on_the_last_site_and_x_on_the_first(sites):
    closing = dense(lt.Chain(sites, {"Z X": 1}, cyclic=True).density(sites - 1))
    # From all spins up but the last, X flips the most significant bit and Z gives -1.
    assert closing[2 ** (sites - 1) + 1, 1] == pytest.approx(-1)


def test_an_open_chain_counts_the_field_once_on_each_end():
    chain = lt.Chain(4, {"Z Z": 1, "Z": 0.25})
    assert [dense(chain.density(n))[0, 0] for n in range(4)] == pytest.approx([1.25] * 3 + [0.25])
    assert dense(chain.hamiltonian())[0, 0] == pytest.approx(4)


def test_an_open_chain_takes_one_coupling_for_each_bond_or_for_each_site():
    by_bond, by_site = lt.Chain(3, {"Z Z": [1, 2]}), lt.Chain(3, {"Z Z": [1, 2, 9]})
    for chain in (by_bond, by_site):
        assert dense(chain.hamiltonian())[0, 0] == pytest.approx(3)


def test_a_chain_does_not_follow_later_changes_to_its_input():
    couplings = np.array([1.0, 2.0, 3.0])
    chain = lt.Chain(3, {"Z": couplings})
    couplings[:] = chain.terms["Z"][:] = 0
    assert list(chain.terms["Z"]) == [1, 2, 3]


def test_complex_couplings_with_their_conjugates_are_hermitian():
    terms = {"S+ S-": 1 + 2j, "S- S+": 1 - 2j}
    expected = ExactChain(4, terms, cyclic=True).weighted(1)
    np.testing.assert_allclose(
        dense(lt.Chain(4, terms, cyclic=True).hamiltonian()), expected, atol=1e-14
    )


@pytest.mark.parametrize(
    ("sites", "terms", "options", "message"),
    [
        (1, PAPER, {}, "sites must be at least 2"),
        (10**9, PAPER, {}, "sites must be at most"),
        (4.5, PAPER, {}, "sites must be a whole number"),
        (2, PAPER, {"cyclic": True}, "at least 3 sites"),
        (4, PAPER, {"cyclic": "no"}, "cyclic must be true or false"),
        (4, {"S+ S-": 1}, {}, r"not Hermitian.*'S\+ S-'.*conjugate"),
        (4, {"Z": 1j}, {}, "not Hermitian"),
        (4, {"X": 1}, {"site": "spin-1"}, "Use 'Sx'"),
        (4, {"ZZ": 1}, {}, "'Z Z'"),
        (4, {"sz": 1}, {}, "Did you mean 'Sz'"),
        (6, {"Z Z Z Z Z": 1}, {}, "spans 5 sites"),
        (6, {"Z I I Z": 1}, {"cyclic": True}, "at least 7 sites"),
        (6, {"n I I n": 1}, {"site": "spinful-fermion"}, "too long for spinful-fermion"),
        (4, {"c n": 1}, {"site": "fermion"}, "odd number of fermion"),
        (4, {"cdag c": 1, "c cdag": 1}, {"site": "fermion"}, "not Hermitian"),
        (4, {"n": 1}, {"site": "boson-99"}, "from 2 to 12 states"),
        (4, {"A": 1}, {"site": {"A": [[1, 2]]}}, "must be square"),
        (4, {"A": 1}, {"site": {"A": np.eye(2), "B": np.eye(3)}}, "one size"),
        (5, {"Z": {"repeat": [1, 2]}}, {"cyclic": True}, "do not fill 5 sites"),
        (4, PAPER, {"charges": {"spin": {"Sz": 1}}}, "'spin' is not conserved"),
        (4, {"Z Z": 1}, {"charges": {"energy": {"Sz": 1}}}, "use the name 'energy'"),
        (4, {"Z Z": 1}, {"charges": {"walls": {"Z Z": 1}}}, "In the charge 'walls'"),
        (4, {"Z Z": 1}, {"charges": {"one": {"I": 1}}}, "not a constant"),
        (4, {"Z*": 1}, {}, "must be a word"),
        (4, {}, {}, "terms must map"),
        (4, {"Z": 0}, {}, "not zero"),
        (4, {"Z": "1"}, {}, "coupling of 'Z' must be a number"),
        (4, {"Z": [1, 2]}, {}, "has 2 values but the chain has 4 sites"),
        (4, {"Z": [1, np.nan, 1, 1]}, {}, "nan at position 1"),
        (4, {"Z": 1}, {"site": "qubit"}, "spin-1/2"),
    ],
)
def test_a_bad_chain_is_refused_by_its_cause(sites, terms, options, message):
    with pytest.raises(lt.InputError, match=message):
        lt.Chain(sites, terms, **options)


def test_a_site_outside_the_chain_is_refused():
    with pytest.raises(lt.InputError, match="n must be at most 3"):
        lt.Chain(4, PAPER).density(4)
