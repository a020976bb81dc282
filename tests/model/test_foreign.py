from functools import reduce

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import tenpy
from tenpy.algorithms.exact_diag import ExactDiag

import mpsltpq as lt

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:tenpy")
RANDOM = np.random.default_rng(0).normal(size=(3, 6))
RING = {"bc_x": "periodic"}
SPIN_STATES, LEVELS = ["up", "down"], ["empty", "full"]
MODELS = {
    "xxz": (
        "XXZChain",
        {"L": 6, "Jxx": RANDOM[0, :5], "Jz": 0.7, "hz": RANDOM[1]},
        SPIN_STATES,
        ["spin"],
    ),
    "ising ring": ("TFIModel", {"L": 6, "g": 0.8, "conserve": "parity"} | RING, SPIN_STATES, []),
    "spin 1": (
        "SpinChain",
        {"L": 4, "S": 1, "D": 0.4, "muz": 0.3},
        ["1.0", "0.0", "-1.0"],
        ["spin"],
    ),
    "j1-j2": ("SpinChainNNN2", {"L": 6, "Jxp": 0.4, "Jyp": 0.4, "Jzp": 0.2}, SPIN_STATES, ["spin"]),
    "ladder": ("SpinModel", {"lattice": "Ladder", "L": 3, "hx": 0.2}, SPIN_STATES, []),
    "aklt": ("AKLTChain", {"L": 4}, ["1.0", "0.0", "-1.0"], ["spin"]),
    "fermion ring": (
        "FermionModel",
        {"L": 6, "J": RANDOM[0] + 0.4j, "mu": RANDOM[2]} | RING,
        LEVELS,
        ["particles"],
    ),
    "half of each hop": (
        "FermionModel",
        {"L": 5, "V": 0.5, "explicit_plus_hc": True},
        LEVELS,
        ["particles"],
    ),
    "hubbard ring": (
        "FermiHubbardModel",
        {"L": 4, "U": 3, "V": 0.5} | RING,
        ["empty", "down", "up", "full"],
        ["particles", "spin"],
    ),
    "bosons": (
        "BoseHubbardChain",
        {"L": 4, "n_max": 3, "U": 2, "mu": 0.3},
        ["0", "1", "2", "3"],
        ["particles"],
    ),
    "clock": ("ClockChain", {"L": 4, "q": 3, "conserve": None}, ["0", "1", "2"], []),
}


def dense_of_tenpy(model, states):
    """With each site's states in this order."""
    solver, site = ExactDiag(model), model.lat.mps_sites()[0]
    solver.build_full_H_from_mpo()
    legs = solver.full_H.split_legs().to_ndarray()
    order = [site.state_index(state) for state in states]
    return legs[np.ix_(*[order] * legs.ndim)].reshape(len(order) ** (legs.ndim // 2), -1)


@pytest.mark.quick_cases(7)
@pytest.mark.parametrize("name", MODELS)
def test_a_tenpy_model_keeps_its_hamiltonian_and_its_charges(name):
    kind, options, states, charges = MODELS[name]
    model = tenpy.tools.misc.find_subclass(tenpy.Model, kind)(options | {"bc_MPS": "finite"})
    chain = lt.Chain.from_tenpy(model)
    np.testing.assert_allclose(
        chain.hamiltonian().to_dense(), dense_of_tenpy(model, states), atol=1e-12
    )
    assert (list(chain.charges), chain.cyclic) == (charges, "ring" in name)


def test_a_folded_ring_is_unfolded_into_the_named_model():
    options = {"L": 8, "J": 0.5, "V": 0.7, "order": "folded", "bc_MPS": "finite"} | RING
    chain, named = (
        lt.Chain.from_tenpy(tenpy.FermionModel(options)),
        lt.models.t_v(8, t=0.5, v=0.7, cyclic=True),
    )
    assert chain.terms == pytest.approx(named.terms)
    assert chain.charges["particles"] == pytest.approx({"n": 1})


class Decaying(tenpy.FermionModel):
    def init_terms(self, options):
        super().init_terms(options)
        self.add_exponentially_decaying_coupling(1.0, 0.5, "N", "N")
        self.add_exponentially_decaying_coupling(0.3j, 0.7, "Cd", "C", plus_hc=True)


class ThreeApart(tenpy.TFIModel):
    def init_terms(self, options):
        self.add_multi_coupling(1.0, [("Sigmax", [n], 0) for n in (0, 1, 4)])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("boundary", [{}, RING])
def test_exponentially_decaying_terms_of_tenpy_become_pairs(boundary):
    model = Decaying({"L": 8, "bc_MPS": "finite"} | boundary)
    chain = lt.Chain.from_tenpy(model)
    assert "pairs" in chain.terms["cdag c"] and not chain.cyclic
    np.testing.assert_allclose(
        chain.hamiltonian().to_dense(), dense_of_tenpy(model, LEVELS), atol=1e-12
    )


def test_distant_pairs_of_quimb_keep_their_matrix():
    pairs = {
        (0, 5): qu.rand_herm(4, seed=1),
        (4, 1): qu.rand_herm(4, seed=2),
        (2, 3): qu.ham_heis(2),
    }
    chain = lt.Chain.from_quimb(qtn.LocalHamGen(pairs))
    terms = [qu.pkron(matrix, [2] * 6, where) for where, matrix in pairs.items()]
    np.testing.assert_allclose(chain.hamiltonian().to_dense(), reduce(np.add, terms), atol=1e-12)


@pytest.mark.parametrize(
    "model, message",
    [
        (lambda: ThreeApart({"L": 9, "bc_MPS": "finite"}), r"Sx\(1\) Sx\(4\) spans 5 sites"),
        (lambda: tenpy.TFIChain({"L": 2, "bc_MPS": "infinite"}), "is infinite"),
        (lambda: tenpy.tJChain({"L": 4, "bc_MPS": "finite"}), "SpinHalfHoleSite holds fermions"),
        (lambda: "xxz", "must be a model of TeNPy"),
    ],
)
def test_what_a_chain_cannot_hold_is_refused_by_name(model, message):
    with pytest.raises(lt.InputError, match=message):
        lt.Chain.from_tenpy(model())


@pytest.mark.parametrize("spin, cyclic", [(0.5, False), (0.5, True), (1, False), (1.5, False)])
def test_a_spin_hamiltonian_of_quimb_keeps_its_matrix(spin, cyclic):
    ham = qtn.SpinHam1D(S=spin, cyclic=cyclic)
    for term in ((0.5, "+", "-"), (0.5, "-", "+"), (0.3, "X", "Z"), (-0.2, "Y")):
        ham += term
    ham[1, 2] += 2.0, "Z", "Z"
    ham[3] += 0.7, qu.spin_operator("z", S=spin) @ qu.spin_operator("z", S=spin)
    ours = lt.Chain.from_quimb(ham, 4).hamiltonian().to_dense()
    np.testing.assert_allclose(ours, ham.build_mpo(4).to_dense(), atol=1e-12)


@pytest.mark.parametrize("cyclic", [False, True])
def test_a_local_hamiltonian_of_quimb_keeps_its_matrix(cyclic):
    pair, field = qu.rand_herm(4, seed=1), qu.rand_herm(2, seed=2)
    chain = lt.Chain.from_quimb(qtn.LocalHam1D(5, H2=pair, H1=field, cyclic=cyclic))
    terms = [qu.pkron(pair, [2] * 5, (n, (n + 1) % 5)) for n in range(4 + cyclic)]
    terms += [qu.ikron(field, [2] * 5, n) for n in range(5)]
    np.testing.assert_allclose(chain.hamiltonian().to_dense(), reduce(np.add, terms), atol=1e-12)


def test_a_field_that_quimb_shared_among_its_bonds_is_uniform_again():
    chain = lt.Chain.from_quimb(qtn.ham_1d_heis(6, bz=0.3), charges={"spin": {"Sz": 1}})
    assert chain.terms == pytest.approx({"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 1, "Sz": -0.3})
    with pytest.raises(lt.InputError, match="Give sites"):
        lt.Chain.from_quimb(qtn.SpinHam1D())


def test_a_scaled_mpo_and_grouped_sites_keep_their_chain():
    model = tenpy.XXZChain({"L": 6, "hz": 0.2, "bc_MPS": "finite"})
    plain = lt.Chain.from_tenpy(model)
    doubled = lt.Chain.from_tenpy(tenpy.MPOModel(model.lat, model.H_MPO.plus_identity(0.0, 2.0)))
    np.testing.assert_allclose(doubled.terms["Sz Sz"], 2 * np.asarray(plain.terms["Sz Sz"]))
    model.group_sites(2)
    assert not lt.Chain.from_tenpy(model).cyclic


def test_a_state_of_tenpy_is_a_start():
    model = tenpy.XXZChain({"L": 4, "bc_MPS": "finite"})
    psi = tenpy.MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
    run = lt.relax(lt.models.xxz(4), psi, [0], workers=1)
    np.testing.assert_allclose(run["spin"][0], psi.expectation_value("Sz"), atol=1e-12)


def test_quimbs_sparse_operators_are_read_and_a_bond_given_backwards_is_refused():
    ham = qtn.SpinHam1D()
    ham += 1.0, "Z", "Z"
    ham += 0.2, qu.spin_operator("y", sparse=True)
    found = lt.Chain.from_quimb(ham, 4).hamiltonian().to_dense(optimize="greedy")
    np.testing.assert_allclose(found, ham.build_sparse(4).toarray(), atol=1e-12)
    ham[2, 1] += 2.0, "X", "X"
    with pytest.raises(lt.InputError, match=r"Give them on \(1, 2\)"):
        lt.Chain.from_quimb(ham, 4)


def test_a_state_of_a_folded_tenpy_ring_is_not_taken_in_the_wrong_order():
    def energy(order):
        options = {"L": 6, "lattice": "Chain", "bc_x": "periodic", "order": order}
        model = tenpy.SpinModel(options | {"bc_MPS": "finite"})
        neel = tenpy.MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
        return lt.prepare(lt.Chain.from_tenpy(model), neel, method=lt.Dense()).energy().sum()

    assert energy("default") == pytest.approx(-1.5)
    with pytest.raises(lt.InputError, match="ring folded"):
        energy("folded")
