"""`Exact`, against a diagonalisation that shares no code with it."""

import numpy as np
import pytest

import mpsltpq as lt
from tests.exact import PAPER, TABLE, TABLE_LOG_Z, TABLE_TIMES, paper_beta, table_entries
from validation.exact_answers import Diagonalised

XXZ, SPIN = {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 0.7}, {"spin": {"Sz": 1}}
HOPPING = {"cdag c": -1, "c cdag": 1, "n n": 0.6, "cdag I c": 0.3j, "c I cdag": 0.3j}


@pytest.mark.slow
@pytest.mark.parametrize("cyclic", [False, True])
def test_it_gives_the_table_of_ten_sites(cyclic):
    chain = lt.Chain(10, PAPER, cyclic=cyclic)
    run = lt.relax(chain, paper_beta(10), TABLE_TIMES, method=lt.Exact())
    np.testing.assert_allclose(table_entries(run), TABLE[cyclic], atol=1e-9)
    assert run["log_z"] == pytest.approx(TABLE_LOG_Z[cyclic], abs=1e-9)


@pytest.mark.parametrize(
    ("sites", "terms", "cyclic", "site", "charges"),
    [
        (7, XXZ, True, "spin-1/2", SPIN),
        (4, XXZ, False, "spin-1", SPIN),
        (7, HOPPING, True, "fermion", {"q": {"n": 1}}),
        (6, {word: {"strength": 1, "power": 1.5} for word in XXZ}, False, "spin-1/2", SPIN),
    ],
    ids=["ring", "spin 1", "fermions", "long range"],
)
def test_sectors_give_the_whole_trace_at_any_time(sites, terms, cyclic, site, charges):
    rng, times, [name] = np.random.default_rng(sites), [0, 1, 300], charges
    fields = np.array([rng.uniform(0, 6, sites), rng.normal(size=sites)])
    chain = lt.Chain(sites, terms, cyclic=cyclic, site=site, charges=charges)
    run = lt.relax(chain, fields[0], times, beta_potentials={name: -fields[1]}, method=lt.Exact())
    found = [[run["energy"], run[name]], [run["current"], run[f"{name}_current"]]]
    exact = Diagonalised(sites, terms, cyclic, site, charges).history(fields, times)[0]
    np.testing.assert_allclose(np.moveaxis(found, 2, 0), exact, atol=1e-10)
    assert run["trusted"].all()
    assert run["energy_uncertainty"].max() < 1e-10


def test_a_cold_heat_capacity_is_the_variance_of_the_energy():
    betas = np.array([0.1, 2, 10, 40])
    table = lt.equation_of_state(lt.Chain(6, XXZ), betas, method=lt.Exact())
    levels = Diagonalised(6, XXZ, False).spectrum[0]
    k = np.outer(betas, levels - levels.min())
    weights = np.exp(-k) / np.exp(-k).sum(axis=1, keepdims=True)
    variance = (weights * k**2).sum(axis=1) - (weights * k).sum(axis=1) ** 2
    np.testing.assert_allclose(table["heat_capacity"], variance / 6, atol=1e-10)


@pytest.mark.parametrize(
    ("chain", "baths", "message"),
    [
        (lt.models.dm_ising(10_000), None, "up to 65,536 states, and 10,000 sites"),
        (lt.models.dm_ising(14), None, "8,192 states in a sector.* has 16,384"),
        (lt.models.xxz(12), [lt.Bath(0, {"S+": 1})], "up to 2,048 states with baths"),
    ],
    ids=["sites", "sector", "baths"],
)
def test_a_chain_that_is_too_long_is_refused_before_any_work(chain, baths, message, begun):
    with pytest.raises(lt.InputError, match=message):
        lt.relax(chain, 1, [0, 1], baths=baths, method=lt.Exact())
    assert not begun
