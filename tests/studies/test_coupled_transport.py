"""Several charges in equilibrium, in Green–Kubo, in matching and in hydrodynamics."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg

import mpsltpq as lt
from mpsltpq.model.chain import system_of
from tests.exact import ExactChain
from tests.pace import one_slow

SPIN = {"spin": {"Sz": 1}}
XXZ = {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 1.5}
# A flux through the ring, so that the currents overlap with the charges.
TWISTED = {"S+ S-": 0.5 * np.exp(0.4j), "S- S+": 0.5 * np.exp(-0.4j), "Sz Sz": 0.7, "Sz": 0.2}
EXACT = lt.Ensemble(dt=0.3)
METHODS = [lt.MPS(initial_bond=4, companion=False), lt.Dense(), EXACT]
SAMPLED = {"samples": 32, "seed": 1, "workers": 1}
no_plateau = pytest.mark.filterwarnings("ignore:There is no plateau")


class Exact(ExactChain):
    def __init__(self, sites, terms, cyclic):
        super().__init__(sites, terms, cyclic)
        spins = [self.word("Sz", n) for n in range(sites)]
        self.charges = np.array([[c.toarray() for c in row] for row in (self.densities, spins)])
        self.flows = [sum(j).toarray() for j in (self.currents, self.currents_of(spins))]

    def k(self, beta, beta_mu):
        fields = [np.broadcast_to(row, self.sites) for row in (beta, -np.asarray(beta_mu))]
        return np.tensordot(fields, self.charges, 2)

    def state(self, beta, beta_mu):
        rho = scipy.linalg.expm(-self.k(beta, beta_mu))
        return rho / np.trace(rho), np.log(np.trace(rho).real)

    def covariance(self, rho, first, second):
        means = [[np.trace(rho @ a) for a in each] for each in (first, second)]
        products = [[np.trace(rho @ a @ b) for b in second] for a in first]
        return (products - np.outer(*means)).real / self.sites


def assert_within(run, name, expected, slack):
    assert run[f"{name}_error"].max() < 0.15 * np.abs(expected).max()
    assert (abs(run[name] - expected) <= 4 * run[f"{name}_error"] + slack).all(), name


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("keyword", ["potentials", "beta_potentials"])
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_equation_of_state_over_beta_and_mu(method, keyword):
    exact, betas, values = Exact(6, XXZ, False), [1, -0.3, 0], [0.4, -0.6]
    table = lt.equation_of_state(
        lt.Chain(6, XXZ, charges=SPIN),
        betas,
        method=method,
        **{keyword: {"spin": values}},
        **SAMPLED | {"samples": 12},
    )
    assert table["spin"].dims == ("beta", "spin_mu" if keyword == "potentials" else "spin_beta_mu")
    expected = {}
    for beta in betas:
        for beta_mu in np.multiply(values, beta if keyword == "potentials" else 1):
            (rho, log_z), k = exact.state(beta, beta_mu), exact.k(beta, beta_mu)
            totals, p = exact.charges.sum(axis=1), np.linalg.eigvalsh(rho)
            for name, value in {
                "spin": np.trace(rho @ totals[1]).real / 6,
                "log_z": log_z,
                "entropy": -p @ np.log(p) / 6,
                "heat_capacity": exact.covariance(rho, [k], [k]).item(),
                "susceptibility": exact.covariance(rho, totals, totals),
            }.items():
                expected.setdefault(name, []).append(value)
    for name, value in expected.items():
        assert_within(table, name, np.reshape(value, table[name].shape), 1e-4)


@pytest.mark.slow
@no_plateau
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_projected_onsager_matrix_is_that_of_full_diagonalisation(method):
    exact, times = Exact(5, TWISTED, True), [0, 1, 2]
    chain = lt.Chain(5, TWISTED, cyclic=True, charges=SPIN)
    run = lt.green_kubo(chain, 2, times, potentials={"spin": 0.4}, method=method, **SAMPLED)
    rho, totals = exact.state(2, 0.8)[0], exact.charges.sum(axis=1)
    chi, overlap = (exact.covariance(rho, first, totals) for first in (totals, exact.flows))
    along = overlap @ np.linalg.inv(chi) @ overlap.T
    expected = [
        exact.covariance(rho, [u.conj().T @ j @ u for j in exact.flows], exact.flows) - along
        for u in map(exact.propagator, times)
    ]
    assert np.abs(along).max() > 10 * 1e-4
    assert_within(run, "onsager_correlation", np.array(expected), 1e-4)
    assert_within(run, "susceptibility", chi, 1e-4)


@pytest.mark.slow
@no_plateau
def test_the_matrix_is_symmetric_and_gives_the_spin_current_that_heat_drives():
    terms = {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": {"repeat": [2.5, 1]}, "Sz": {"repeat": [1, -1]}}
    chain, times = lt.Chain(32, terms, cyclic=True, charges=SPIN), [0, 1, 2]
    state = {"beta_potentials": {"spin": 0.6}, "method": lt.Ensemble(max_bond=32), "workers": 1}
    onsager = lt.green_kubo(chain, 0, times, **state)["onsager"].values
    np.testing.assert_allclose(onsager[:, 1, 0], onsager[:, 0, 1], rtol=0.01)
    # A straight ramp has no wavelength to correct for, and its ends are too far away to be felt.
    # Round β = 0 the response is the symmetrised correlation at all times, not just in the limit.
    beta = 0.003 * (np.arange(24) - 12)
    run = lt.relax(lt.Chain(24, terms, charges=SPIN), beta, times, **state)
    for row, name in enumerate(["current", "spin_current"]):
        driven = run[name].values[1:, 12:14].mean(axis=1) / 0.003
        expected = onsager[1:, row, 0]  # it swings almost to zero, so its peak is the scale
        np.testing.assert_allclose(driven, expected, atol=0.005 * expected.max())


@pytest.mark.slow
def test_the_xxz_chain_has_its_energy_drude_weight():
    chain = lt.models.xxz(20, delta=0.5, cyclic=True)
    with pytest.warns(lt.AccuracyWarning, match="energy still changes.*Drude weight of 0.04"):
        run = lt.green_kubo(chain, 0, [0, 6], smoothing=2, method=lt.Ensemble(max_bond=48))
    weight = run["drude_weight"].sel(charge="energy", force="energy")
    assert weight == pytest.approx((1 + 2 * 0.5**2) / 32, rel=0.01)
    assert np.isnan(run["thermal_conductivity"])


def test_entropy_production_is_the_relative_entropy_to_the_matched_state():
    exact, beta, beta_mu = Exact(5, XXZ, False), np.linspace(0.3, 1, 5), np.linspace(0.8, -0.4, 5)
    chain = lt.Chain(5, XXZ, charges=SPIN)
    run = lt.entropy_production(chain, beta, [2], beta_potentials={"spin": beta_mu}, method=EXACT)
    u, (rho, _) = exact.propagator(2), exact.state(beta, beta_mu)
    later, fields = u @ rho @ u.conj().T, run.isel(time=0)
    assert np.isnan(fields["matched_beta"][-1])  # the last h(n) is zero
    matched = exact.state(fields["matched_beta"].fillna(0), fields["matched_spin_beta_mu"])[0]
    np.testing.assert_allclose(np.einsum("anij,ji", exact.charges, matched - later), 0, atol=1e-4)
    expected = np.trace(later @ (scipy.linalg.logm(later) - scipy.linalg.logm(matched))).real
    assert expected > 0.05
    assert fields["entropy_production"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", METHODS[:2], ids=repr)
def test_the_fluctuation_theorem_counts_the_charges_in_the_entropy(method):
    exact, first, last = Exact(5, XXZ, False), np.linspace(0.8, -0.4, 5), np.full(5, 0.3)
    given = {"beta_potentials": {"spin": first}, "final_potentials": {"spin": last / 0.4}}
    chain = lt.Chain(5, XXZ, charges=SPIN)
    run = lt.fluctuation_theorem(
        chain, 0.5, 0.4, 2, [1.5], method=method, **given, **SAMPLED | {"samples": 16}
    )
    (rho, log_z), final_log_z, u = (
        exact.state(0.5, first),
        exact.state(0.4, last)[1],
        exact.propagator(2),
    )
    before, after = (
        scipy.linalg.expm(k) for k in (-1.5j * exact.k(0.5, first), 1.5j * exact.k(0.4, last))
    )
    expected = np.exp(1.5j * (final_log_z - log_z)) * np.trace(
        rho @ u.conj().T @ after @ u @ before
    )
    assert abs(expected - 1) > 0.2
    for way in ("forward", "backward"):
        assert_within(run, way, expected, 1e-3)


@cache
def table(cyclic):
    grid = {"spin": np.linspace(0.2, 0.8, 5)}
    chain = lt.Chain(6, XXZ, cyclic=cyclic, charges=SPIN)
    method = lt.Ensemble(dt=0.3, companion=False)
    eos = lt.equation_of_state(chain, np.linspace(0.3, 0.7, 5), beta_potentials=grid, method=method)
    return chain, eos


@one_slow("cyclic", True, False)
@pytest.mark.slow
def test_equilibrium_reads_back_as_its_beta_and_mu(cyclic):
    chain, eos = table(cyclic)
    run = lt.relax(chain, 0.47, [0, 1], beta_potentials={"spin": 0.61}, method=EXACT)
    for matched in (lt.local_temperature(run, eos), lt.local_temperature(run, exact=True)):
        np.testing.assert_allclose(matched["local_beta"][:, :5], 0.47, atol=1e-3)
        np.testing.assert_allclose(matched["local_spin_beta_mu"][:, :5], 0.61, atol=1e-3)
    run["spin"][1, 2] = 0.4
    with pytest.warns(lt.AccuracyWarning, match="1 of 12 energies.*site 2"):
        assert np.isnan(lt.local_temperature(run, eos)["local_spin_beta_mu"][1, 2])


@pytest.mark.slow
def test_a_weak_mode_decays_as_the_diffusion_matrix_says():
    (chain, eos), matrix = table(True), np.array([[0.2, 0.05], [0.05, 0.1]])
    wave = lt.profiles.sine(6, mean=0, amplitude=1e-3)
    run = lt.relax(chain, 0.5 + wave, [0], beta_potentials={"spin": 0.5}, method=EXACT)
    flow = lt.solve_hydrodynamics(run, eos, matrix, times=[0, 1])
    exact = Exact(6, XXZ, True)
    chi = exact.covariance(exact.state(0.5, 0.5)[0], *[exact.charges.sum(axis=1)] * 2)
    later = scipy.linalg.expm(-2 * (1 - np.cos(np.pi / 3)) * np.linalg.solve(chi, matrix))[:, 0]
    np.testing.assert_allclose(flow["local_beta"][1] - 0.5, later[0] * wave, atol=1e-6)
    np.testing.assert_allclose(flow["local_spin_beta_mu"][1] - 0.5, -later[1] * wave, atol=1e-6)
    np.testing.assert_allclose(
        flow["spin_current"][0], 0.05 * (wave - np.roll(wave, 1)), atol=1e-12
    )


@pytest.mark.slow
@no_plateau
def test_an_onsager_matrix_must_be_for_the_same_charges_and_near_the_same_fields():
    (chain, eos), matrix = table(True), np.array([[0.2, 0.05], [0.05, 0.1]])
    beta = lt.profiles.sine(6, mean=0.5, amplitude=0.05)
    run = lt.relax(chain, beta, [0, 1], beta_potentials={"spin": 0.5}, method=EXACT)

    def solved(charge, beta_mu):
        short = lt.Chain(4, XXZ, cyclic=True, charges={"spin": charge})
        kubo = lt.green_kubo(short, 0.5, [0.1], beta_potentials={"spin": beta_mu}, method=EXACT)
        kubo["plateau_onsager"][:], kubo["plateau_onsager_error"][:] = matrix, 0
        return lt.solve_hydrodynamics(run, eos, kubo.assign(plateau_diffusivity=1))["spin"]

    np.testing.assert_allclose(
        solved({"Sz": 1}, 0.5), lt.solve_hydrodynamics(run, eos, matrix)["spin"], atol=1e-10
    )
    with pytest.warns(lt.AccuracyWarning, match="at spin_beta_mu = -0.5, but the run has from 0.5"):
        solved({"Sz": 1}, -0.5)
    with pytest.raises(lt.InputError, match="but the run is for"):
        solved({"Sz": 2}, 0.5)


def test_chains_of_sites_with_the_same_names_but_other_matrices_differ():
    first, second = (lt.Chain(4, {"A A": 1}, site={"A": np.diag([1, a])}) for a in (0, -1))
    assert system_of(first).has_the_terms_of(
        system_of(lt.Chain(8, first.terms, cyclic=True, site=first.site))
    )
    assert not system_of(first).has_the_terms_of(system_of(second))


@pytest.mark.slow
def test_an_open_end_that_holds_no_energy_lets_nothing_leak():
    chain, eos = table(False)
    beta = np.linspace(0.45, 0.55, 6)
    run = lt.relax(chain, beta, [0], beta_potentials={"spin": 0.5}, method=EXACT)
    flow = lt.solve_hydrodynamics(run, eos, [[0.2, 0.05], [0.05, 0.1]], times=[0, 2, 200])
    for name, field in (("energy", "local_beta"), ("spin", "local_spin_beta_mu")):
        assert np.ptp(flow[name].sum("site").values) < 1e-6
        assert np.ptp(flow[field][-1].values) < 1e-6


@pytest.mark.slow
def test_a_charge_is_left_out_only_where_a_symmetry_pins_it():
    (chain, gridded), beta = table(True), lt.profiles.sine(6, mean=0.5, amplitude=0.1)
    plain = lt.equation_of_state(chain, np.linspace(0.3, 0.7, 5), method=EXACT)
    pinned = lt.relax(chain, beta, [0, 1], method=EXACT)
    assert "spin" not in lt.solve_hydrodynamics(pinned, plain, 0.1)
    assert lt.fourier_conductivity(pinned, plain, start=1)["conductivity"] > 0
    moving = lt.relax(chain, beta, [0, 1], beta_potentials={"spin": beta}, method=EXACT)
    by_mu = lt.equation_of_state(chain, [0, 1, 2], potentials={"spin": [0, 1, 2]}, method=EXACT)
    for call, message in (
        (lambda: lt.local_temperature(moving, plain), "density of 'spin' varies"),
        (lambda: lt.local_temperature(moving, by_mu), "tabulated in βμ"),
        (lambda: lt.fourier_conductivity(moving, gridded), "'spin' flows"),
        (lambda: lt.solve_hydrodynamics(moving, gridded, 0.1), r"matrix over \(energy, spin\)"),
        (lambda: lt.solve_hydrodynamics(moving, gridded, [[1, 2], [2, 1]]), "negative eigenvalue"),
        (lambda: lt.solve_hydrodynamics(pinned, gridded, np.eye(2)), "not reach.*spin_beta_mu = 0"),
        (lambda: lt.green_kubo(chain, 1, [1], potentials={"spin": beta}), "one number for each"),
    ):
        with pytest.raises(lt.InputError, match=message):
            call()
