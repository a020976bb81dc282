import numpy as np
import pytest

import mpsltpq as lt
from tests.exact import PAPER, ExactChain

# Rings of 8 with H = Σ Jxy (SxSx + SySy) + Jz SzSz, from the test data of DSQSS:
# Jxy, Jz, β, energy, heat capacity.
PUBLISHED = [
    (1, 1, 3, -0.403544571217, 0.339779368529),
    (0.5, 1, 1, -0.099638989447, 0.098851681838),
    (-1, -1, 1, -0.134089460769, 0.083949690914),
]
# Infinite chains of free fermions, at β = 0.5, 1 and 2.
INFINITE = [
    ({"Z Z": -1, "X": -1}, [-0.8116756851, -1.1179418373, -1.2381122500]),
    ({"Sx Sx": 1, "Sy Sy": 1}, [-0.0615433422, -0.1177857070, -0.2029189213]),
]


def tabulate(*arguments, **options):
    return lt.equation_of_state(*arguments, **{"seed": 1, "workers": 1} | options)


@pytest.mark.quick_cases(4, 7)
@pytest.mark.parametrize(("jxy", "jz", "beta", "energy", "heat_capacity"), PUBLISHED)
@pytest.mark.parametrize(
    ("method", "samples"),
    [
        (lt.MPS(initial_bond=16, companion=False), 60),
        (lt.Dense(), 200),
        (lt.Ensemble(max_bond=256, companion=False), 1),
    ],
    ids=repr,
)
def test_published_rings_are_met(method, samples, jxy, jz, beta, energy, heat_capacity):
    chain = lt.Chain(8, {"Sx Sx": jxy, "Sy Sy": jxy, "Sz Sz": jz}, cyclic=True)
    table = tabulate(chain, [beta], method=method, samples=samples)
    for name, expected in (("energy", energy), ("heat_capacity", heat_capacity)):
        error = table[f"{name}_error"].item()
        assert error < 0.08 * abs(expected)
        assert table[name].item() == pytest.approx(expected, abs=4 * error + 5e-5)


@pytest.mark.slow
def test_a_published_spin_one_ring_is_met():
    chain = lt.Chain(6, {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 1}, cyclic=True, site="spin-1")
    exact = tabulate(chain, [3], method=lt.Ensemble(max_bond=81))
    assert exact["energy"].item() == pytest.approx(-1.401550050236, abs=5e-5)
    assert exact["heat_capacity"].item() == pytest.approx(0.222979101333, abs=5e-5)
    table = tabulate(chain, [3], method=lt.Dense(), samples=200)
    assert abs(table["energy"] + 1.401550050236) < 4 * table["energy_error"] < 0.03
    assert abs(table["heat_capacity"] - 0.222979101333) < 4 * table["heat_capacity_error"] < 0.06


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("terms", "energies"), INFINITE)
def test_infinite_chains_are_met_in_the_bulk(terms, energies):
    table = tabulate(
        lt.Chain(24, terms),
        [0.5, 1, 2],
        method=lt.Ensemble(max_bond=24, tolerance=1e-3, companion=False),
    )
    np.testing.assert_allclose(table["site_energy"].sel(site=12), energies, atol=2e-5)


@pytest.mark.quick_cases(0, 1)
@pytest.mark.parametrize("method", [lt.MPS(), lt.Dense(), lt.Ensemble()], ids=repr)
def test_each_value_is_as_if_asked_for_alone_in_the_order_given(method):
    chain, betas = lt.Chain(6, PAPER), [0, 0.07, 3, -1, 0.5]
    table = tabulate(chain, betas, method=method, samples=3)
    assert list(table["beta"]) == betas
    for beta in betas:
        alone = tabulate(chain, [beta], method=method, samples=3)
        for name in ("energy", "heat_capacity", "entropy", "log_z"):
            assert table[name].sel(beta=beta) == pytest.approx(alone[name].item(), abs=2e-5)


def test_entropy_and_site_energies_match_full_diagonalisation():
    exact = ExactChain(6, PAPER)
    rho, _ = exact.gibbs(2)
    probabilities = np.linalg.eigvalsh(rho)
    table = tabulate(lt.Chain(6, PAPER), [2], method=lt.Ensemble())
    assert table["entropy"].item() == pytest.approx(
        -probabilities @ np.log(probabilities) / 6, abs=1e-5
    )
    np.testing.assert_allclose(table["site_energy"][0], exact.profiles(rho)[0], atol=1e-5)


@pytest.mark.slow
def test_the_variance_of_z_is_the_papers_for_dense_vectors():
    exact = ExactChain(8, PAPER, cyclic=True)
    table = tabulate(lt.Chain(8, PAPER, cyclic=True), [1.5], method=lt.Dense(), samples=600)
    z = np.exp(table["sample_log_z"].values[:, 0])
    squares = (z / z.mean() - 1) ** 2
    expected = np.exp(exact.gibbs(3)[1] - 2 * exact.gibbs(1.5)[1])
    assert abs(squares.mean() - expected) < 3 * squares.std() / np.sqrt(600) < 0.25 * expected


@pytest.mark.parametrize("betas", [[], [1, 1], [np.nan]])
def test_bad_betas_are_refused(betas):
    with pytest.raises(lt.InputError, match="betas"):
        tabulate(lt.Chain(6, PAPER), betas)


@pytest.mark.slow
def test_a_long_correlation_length_does_not_saturate_the_susceptibility():
    sites, beta = 60, 10
    chain = lt.Chain(sites, {"Sz Sz": -1}, charges={"spin": {"Sz": 1}})
    table = lt.equation_of_state(chain, [beta], method=lt.Ensemble(), workers=1)
    at = table.sel(charge="spin", force="spin", beta=beta)
    distances = np.abs(np.subtract.outer(range(sites), range(sites)))
    exact = np.sum(np.tanh(beta / 4) ** distances) / (4 * sites)
    assert abs(at["susceptibility"] - exact) < 2 * at["susceptibility_uncertainty"] < 1e-3 * exact


def test_a_cold_open_chain_is_held_as_a_purification():
    """The density operator itself would be a tenth off at this bond."""
    chain, betas = lt.models.xxz(10), [4, 8]
    table = lt.equation_of_state(chain, betas, method=lt.Ensemble(max_bond=32), workers=1)
    exact = lt.equation_of_state(chain, betas, method=lt.Exact(), workers=1)
    for name in ("site_energy", "heat_capacity", "entropy", "log_z"):
        gaps = abs(table[name] - exact[name])
        assert gaps.max() < 0.01 * abs(exact[name]).max(), name
        assert (gaps <= 3 * table[f"{name}_uncertainty"]).all(), name


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(
    "chain",
    [
        lt.models.t_v(9, t=np.exp(0.2j), cyclic=True),
        lt.Chain(
            8,
            {"cdag c": -1, "c cdag": 1, "c c": 0.5, "cdag cdag": -0.5},
            site="fermion",
            cyclic=True,
        ),
    ],
)
def test_a_loop_of_fermions_is_read_as_the_finite_ring(chain):
    """The infinite chain's energy differs by 1e-3 or more."""
    table = lt.equation_of_state(chain, [2], method=lt.Ensemble(max_bond=48), workers=1)
    exact = lt.equation_of_state(chain, [2], method=lt.Exact(), workers=1)
    assert table.attrs["layout"] == "loop"
    np.testing.assert_allclose(table["site_energy"], exact["site_energy"], atol=1e-4)
    np.testing.assert_allclose(table["log_z"], exact["log_z"], atol=1e-3)
