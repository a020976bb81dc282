"""Power laws and matrices of couplings, against full diagonalisation and free fermions."""

import json

import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.files.study_file import read_study
from tests.exact import ExactChain, pair_matrix
from validation.exact_answers import Diagonalised, DistantHopping

LAW, SPIN = {"strength": 1, "power": 1.5}, {"spin": {"Sz": 1}}
XY = {"Sx Sx": LAW, "Sy Sy": LAW}
RANDOM = np.triu(np.random.default_rng(0).normal(size=(5, 5)), 1) / 2
HOPS = {"cdag c": {"pairs": (1 + 0.5j) * RANDOM}, "c cdag": {"pairs": -(1 - 0.5j) * RANDOM}}
CHAINS = {
    "spins": (5, XY | {"Sz Sz": {"pairs": RANDOM}, "Sz I Sz Sz": 0.4}, "spin-1/2", SPIN),
    "fermions": (5, HOPS | {"n n": LAW, "n": [0, 1, 0, -1, 0]}, "fermion", {"number": {"n": 1}}),
    "bosons": (3, {"bdag b": LAW, "b bdag": LAW, "n*n": 0.5}, "boson-2", {"number": {"n": 1}}),
}
ONE = {"workers": 1}


def both(name):
    sites, terms, site, charges = CHAINS[name]
    chain = lt.Chain(sites, terms, site=site, charges=charges)
    return chain, Diagonalised(sites, terms, False, site, charges)


def assert_covered(run, name, exact, most):
    errors = np.abs(run[name].values - exact)
    assert errors.max() < min(most, 2 * run[f"{name}_uncertainty"].max() + 1e-7), name


@pytest.mark.parametrize("name", CHAINS)
def test_densities_and_currents_are_exact_as_mpos(name):
    chain, exact = both(name)
    for row, charge in enumerate(exact.names):
        for n in range(chain.sites):
            for own, theirs in ((chain.density, exact.densities), (chain.current, exact.currents)):
                found = own(n, charge).to_dense(optimize="greedy")
                np.testing.assert_allclose(found, theirs[row, n].toarray(), atol=1e-11)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", CHAINS)
def test_a_density_operator_follows_the_exact_history(name):
    chain, exact = both(name)
    fields = np.array([np.linspace(0.3, 1, chain.sites), np.linspace(0.5, -0.5, chain.sites)])
    potentials, times = {exact.names[1]: -fields[1]}, [0, 0.6]
    run = lt.relax(chain, fields[0], times, beta_potentials=potentials, method=lt.Ensemble(), **ONE)
    values, log_z = exact.history(fields, times)
    names = *exact.names, "current", f"{exact.names[1]}_current"
    for own, wanted in zip(names, values.reshape(2, 4, -1).swapaxes(0, 1), strict=True):
        assert_covered(run, own, wanted, 5e-4)
    assert_covered(run, "log_z", log_z, 5e-4)


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("method, tolerance", [(lt.Dense(), 1e-10), (lt.MPS(), 1e-3)])
def test_one_pure_state_is_cooled_and_evolved_as_its_vector_is(name, method, tolerance):
    (chain, exact), beta = both(name), np.linspace(0.3, 1, CHAINS[name][0])
    start = lt.prepare(chain, 0, method=method, seed=1).to_dense()
    vector = exact.chain.propagator(1) @ exact.chain.exp_k(beta, -0.5) @ start
    state = lt.prepare(chain, beta, method=method, seed=1).evolve(1)
    wanted = exact.measured(np.outer(vector, vector.conj()) / np.vdot(vector, vector))
    found = [[read(charge) for charge in exact.names] for read in (state.density, state.current)]
    np.testing.assert_allclose(found, wanted, atol=tolerance)


@pytest.mark.slow
def test_the_published_values_of_ten_ions_are_met():
    """By full diagonalisation, with (Sx Sx + Sy Sy) / r^1.5 between all pairs."""
    method = lt.Ensemble(max_bond=32, companion=False)
    run = lt.correlations(lt.models.ion_chain(10), 0, [1], "Sz", "Sz", method=method, **ONE)
    np.testing.assert_allclose(
        run["correlation"][0, [5, 6, 9]], [0.132299, 0.046352, 0.001074], atol=5e-5
    )
    state = lt.prepare(lt.models.ion_chain(10), np.repeat([0.5, 2], 5), method=method)
    np.testing.assert_allclose(
        state.energy()[[2, 4, 6]], [-0.061545, -0.046878, -0.159082], atol=3e-5
    )
    assert state.log_z == pytest.approx(7.825568, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:dt=1 is too long")
def test_truncation_conserves_the_energy_and_the_charge():
    """The state is cut from 48 to 28 in a time too short for anything else to happen."""
    chain, potentials = lt.models.ion_chain(8, power=1.1), {"spin": np.linspace(-1, 1, 8) + 0.3}
    wide, narrow = (lt.Ensemble(max_bond=bond, dt=1, companion=False) for bond in (48, 28))
    first = lt.prepare(chain, np.linspace(2, 4, 8), beta_potentials=potentials, method=wide)
    later = lt.prepare(chain, first, method=narrow).evolve(1e-9)
    assert np.abs(later.to_dense() - first.to_dense()).max() > 1e-5
    assert abs(later.energy().sum() - first.energy().sum()) < 1e-11
    assert np.abs(later.density("spin") - first.density("spin")).max() < 1e-9


@pytest.mark.slow
def test_the_fit_of_the_couplings_is_measured_as_a_part_of_the_uncertainty():
    sites, law = 12, {"strength": -0.5, "power": 1.1}
    terms = {"cdag c": law, "c cdag": law | {"strength": 0.5}}
    chain = lt.Chain(sites, terms, site="fermion", charges={"particles": {"n": 1}})
    levels = np.arange(sites) == 5
    run = lt.relax(chain, lt.states.product(1 * levels), [3], method=lt.MPS(dt=0.2), **ONE)
    energies, modes = DistantHopping(pair_matrix(law, sites)).spectrum
    error = run["particles"][0] - np.abs(modes * np.exp(-3j * energies) @ modes[5].conj()) ** 2
    assert np.abs(error).max() > 1e-6
    np.testing.assert_allclose(
        run["particles_couplings_shift"][0], 1.25 * error, atol=np.abs(error).max().item() / 4
    )
    assert lt.error_budget(run).loc["particles", "advice"] == "lower tolerance"


def test_a_step_of_each_order_has_that_order():
    chain, start = lt.Chain(5, XY | {"Sx": 0.4}), lt.states.neel(5)
    exact = lt.prepare(chain, start, method=lt.Dense()).evolve(1).to_dense()
    for order, dt in ((2, 0.05), (4, 0.25)):
        methods = (lt.MPS(order=order, dt=step, tolerance=1.0) for step in (dt, dt / 2))
        long, short = (
            lt.prepare(chain, start, method=m).evolve(1).to_dense() - exact for m in methods
        )
        assert np.abs(long).max() / np.abs(short).max() == pytest.approx(2**order, rel=0.25)


@pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
@pytest.mark.parametrize("method", [lt.Ensemble(), lt.MPS(max_bond=4, initial_bond=4), lt.Dense()])
def test_the_correlations_of_wide_operators_are_those_of_matrices(method):
    chain, exact = lt.Chain(4, XY | {"Sx": 0.4}), Diagonalised(4, XY | {"Sx": 0.4}, False)
    options = {"method": method, "samples": 4, "seed": 2, **ONE}
    rho, u = exact.chain.gibbs(0.7)[0], exact.chain.propagator(0.5)
    if not isinstance(method, lt.Ensemble):  # the first sample, which has no noise of its own
        vector = lt.prepare(chain, 0.7, method=method, seed=2).to_dense()
        rho = np.outer(vector, vector.conj())
    for name, operators in (("energy", exact.densities[0]), ("current", exact.currents[0])):
        run = lt.correlations(chain, 0.7, [0.5], name, name, origin=1, **options)
        moved = operators[1] @ rho - np.trace(operators[1] @ rho) * rho
        wanted = [np.trace(each @ u @ moved @ u.conj().T) for each in operators]
        found = run["correlation"][0].values
        if "sample" in run.dims:
            found = run["sample_correlation"].values[0, 0] @ [1, 1j]
        np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.filterwarnings("ignore:There is no plateau")
def test_the_total_current_has_the_exact_correlation():
    terms, times = XY | {"Sx": 0.4}, [0, 0.3]
    run = lt.green_kubo(lt.Chain(4, terms), 0.5, times, method=lt.Ensemble(), **ONE)
    exact, _ = Diagonalised(4, terms, False).current_correlation(np.array([0.5]), times)
    assert_covered(run, "correlation", exact, 2e-3 * exact[0])


def test_the_work_of_a_drive_and_the_inflow_of_a_bath_add_up_to_the_change_of_energy():
    drive = lt.Drive({"Sx": 1}, {"shape": "cosine", "height": 0.8, "frequency": 2})
    keywords = {"quench": lt.Chain(4, XY), "drive": drive, "baths": [lt.Bath(1, {"S-": 0.4})]}
    times, before = np.linspace(0, 0.6, 5), lt.Chain(4, {"Sz Sz": 1, "Sx": 0.5})
    run = lt.relax(before, 1, times, method=lt.Ensemble(companion=False), **keywords, **ONE)
    inflow = run["inflow"].sel(charge="energy", bath=0).values @ [1, 4, 2, 4, 1] * 0.05
    work, energy = run["work"][-1].sum().item(), run["energy"].sum("site").values
    assert min(abs(work), abs(inflow)) > 2e-3
    assert energy[-1] - energy[0] == pytest.approx(work + inflow, abs=2e-5)


@pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
def test_words_on_four_sites_take_mpos():
    terms, beta = {"Z Z": 0.5, "Z I I Z": 0.3, "X": 0.4}, np.linspace(0.1, 0.4, 9)
    chain, exact = lt.Chain(9, terms), ExactChain(9, terms).history(beta, [0.3])[0]
    method = lt.Ensemble(max_bond=24, companion=False)  # too small a bond for cells
    np.testing.assert_allclose(
        lt.relax(chain, beta, [0.3], method=method, **ONE)["energy"], exact, atol=2e-5
    )
    found = lt.green_kubo(chain, 0, [0, 0.01], method=method, **ONE)["correlation"][0]
    total = sum(ExactChain(9, terms).currents)
    assert found == pytest.approx((total @ total).trace().real / 2**9 / 9, rel=2e-3)


def test_a_checkpoint_that_held_such_words_in_cells_goes_on_in_them(tmp_path, monkeypatch, begun):
    chain = lt.Chain(12, {"Z Z": 0.5, "Z I I Z": 0.3, "X": 0.4})
    options = {"method": lt.Ensemble(companion=False), "paired": False, **ONE}
    options["checkpoint"] = lt.Checkpoint(tmp_path, keep_states=True)
    with monkeypatch.context() as patch:
        patch.setattr("mpsltpq.running.resolve.solvers._gains_by_mpos", lambda *_: False)
        lt.relax(chain, 0, [0], **options)
    record = json.loads((tmp_path / "study.json").read_text())
    del record["choices"]  # as format 2 had none
    (tmp_path / "study.json").write_text(json.dumps(record | {"format_version": 2}))
    run = lt.relax(chain, 0, [0], **options)
    assert json.loads(run.attrs["choices"])["stepper"] == "tebd" and begun == ["relax-0"]


def test_close_pairs_become_words_and_a_symmetric_matrix_is_its_upper_triangle():
    close = lt.Chain(8, {"Z Z": {"strength": 2, "power": 1, "range": 2}, "Z I Z": 0.5}, cyclic=True)
    assert close.terms == {"Z Z": 2, "Z I Z": 1.5}
    whole = lt.Chain(5, {"Z Z": {"pairs": RANDOM + RANDOM.T}})
    np.testing.assert_array_equal(whole.terms["Z Z"]["pairs"], RANDOM)
    with pytest.warns(UserWarning, match="leaves out the diagonal"):
        lt.Chain(5, {"Z Z": {"pairs": RANDOM + np.eye(5)}})


def test_the_rydberg_chain_blocks_two_excited_neighbours():
    found = lt.models.rydberg(5, omega=0.7, delta=0.2, v=3).hamiltonian().to_dense()
    terms = {"S+*S- S+*S-": {"strength": 3, "power": 6}, "Sx": 0.7, "S+*S-": -0.2}
    np.testing.assert_allclose(found, ExactChain(5, terms).weighted(1), atol=1e-12)
    assert "3 / distance^6" in str(lt.models.rydberg(5, v=3))


@pytest.mark.parametrize(
    "coupling, keywords, message",
    [
        ({"pairs": np.ones((4, 5))}, {}, "is 4 × 5, but must be 5 × 5"),
        ({"pairs": [[0, 1], [1]]}, {}, "rows of numbers of one length"),
        ({"pairs": np.where(RANDOM > 0.3, np.nan, RANDOM)}, {}, r"is nan at \[0, 2\]"),
        ({"pairs": RANDOM + 2 * RANDOM.T}, {}, "neither symmetric, antisymmetric nor upper"),
        ({"pairs": RANDOM.T}, {}, "Give its transpose"),
        ({"pairs": RANDOM, "power": 1}, {}, "not both"),
        ({"strength": 1}, {}, "needs a power"),
        ({"strength": 1, "powr": 2}, {}, "Did you mean 'power'"),
        ({"power": -1}, {}, "a power of at least 0"),
        ({"strength": 1j, "power": 1}, {}, "not Hermitian on sites 0 and 1"),
        (LAW, {"cyclic": True}, "a ring does not take"),
        (LAW, {"charges": SPIN}, "'spin' is not conserved"),
        (LAW, {"sites": 100_000}, "the limit is 1,000 sites"),
    ],
)
def test_bad_couplings_are_refused_by_name(coupling, keywords, message):
    with pytest.raises(lt.InputError, match=message):
        lt.Chain(**{"sites": 5, "terms": {"X X": coupling}} | keywords)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda c: lt.transport(c, 0), "takes no long-range terms"),
        (lambda c: lt.steady_state(c, [lt.Bath(0, {"n": 1})]), "takes no long-range terms"),
        (lambda c: lt.prepare(c, 1, method=lt.MPS(symmetric=True)), "Leave symmetric out"),
        (lambda c: lt.correlations(c, 0, [1], "c", "cdag", method=lt.Ensemble()), "odd in ferm"),
        (lambda c: lt.relax(c, 1, [1], observables={"far": {"n n": LAW}}), "only the terms of a"),
    ],
)
def test_what_long_range_terms_cannot_do_is_refused_by_name(call, message):
    with pytest.raises(lt.InputError, match=message):
        call(both("fermions")[0])


TABLES = {
    "plain": "0,1,0.5,0.25\n1,0,1,0.5\n0.5,1,0,1\n0.25,0.5,1,0\n",
    "pandas": ",0,1,2,3\n0,0,1,0.5,0.25\n1,0,0,1,0.5\n2,0,0,0,1\n3,0,0,0,0\n",
    "decimal commas": "J in kHz\nion;a;b;c;d\nq1;;1;0,5;0,25\nq2;;;1;0,5\nq3;;;;1\nq4;;;;\n",
    "empty cells": "\ufeff# measured\r\n,1,0.5,0.25\r\n,,1,0.5\r\n,,,1\r\n,,,\r\n",
    "a title with a number": "Couplings of 4 ions\n0 1 .5 .25\n1 0 1 .5\n.5 1 0 1\n.25 .5 1 0\n",
    "a title with a year": "Couplings, 2024\n0,1,.5,.25\n1,0,1,.5\n.5,1,0,1\n.25,.5,1,0\n",
    "isotopes": "Ca40_1,-,1,.5,.25\nCa40_2,1,-,1,.5\nCa40_3,.5,1,-,1\nCa40_4,.25,.5,1,-\n",
    "an empty column": ",0,1,.5,.25\n,1,0,1,.5\n,.5,1,0,1\n,.25,.5,1,0\n",
    "a lower triangle": "0,,,\n1,0,,\n.5,1,0,\n.25,.5,1,0\n",
    "a ragged triangle": "J\n1 .5 .25\n1 .5\n1\n",
    "a numbered triangle": ",1,2,3,4\n1,,1,.5,.25\n2,,,1,.5\n3,,,,1\n4,,,,\n",
    "a named lower triangle": "a,\nb,1\nc,.5,1\nd,.25,.5,1\n",
    "markdown": "||a|b|c|d|\n|--|--|--|--|--|\n|a||1|.5|.25|\n|b|||1|.5|\n|c||||1|\n|d|||||",
    "spaces": "0.0e+00  1.0e+00 5.0e-01 2.5e-01\n0 0 1 .5\n0 0 0 1\n0 0 0 0",
}


@pytest.mark.parametrize("text", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("chain", ['model = "ion_chain"\nj = {0}', 'terms."Sx Sx" = {0}'])
def test_a_table_of_couplings_is_read_as_people_save_it(text, chain, tmp_path):
    (tmp_path / "J.csv").write_text(text, encoding="utf-8")
    table = chain.format('{ file = "J.csv" }')
    (tmp_path / "s.toml").write_text(f"beta = 1\ntimes = [0]\n[chain]\nsites = 4\n{table}")
    found = read_study(tmp_path / "s.toml").spec.settings["chain"]["terms"]["Sx Sx"]["pairs"]
    assert found == [[0, 1, 0.5, 0.25], [0, 0, 1, 0.5], [0, 0, 0, 1], [0, 0, 0, 0]]


def test_a_true_first_row_is_no_header_and_python_takes_the_path(tmp_path):
    matrix = np.abs(np.subtract.outer(range(4), range(4)))
    np.savetxt(tmp_path / "J.txt", matrix, "%d")
    for path in (tmp_path / "J.txt", str(tmp_path / "J.txt")):
        found = lt.models.ion_chain(4, j=path).terms["Sx Sx"]["pairs"]
        np.testing.assert_array_equal(found, np.triu(matrix))


@pytest.mark.parametrize(
    "text, message",
    [
        ("0\t1,105\t2\n1,105\t0\t3\n2\t3\t0", "line 1: the comma in '1,105' may mark"),
        ("ion 3,ion 2,ion 1\n0,1,2\n1,0,3\n2,3,0", "line 1: the labels .* not in the order"),
        ("q2,0,1,2\nq1,1,0,3\nq3,2,3,0", "not in the order of the sites"),
        ("0,1,2,3\n1,0,4,5\n2,4,0,6\n3,5,6,0", "must be 3 × 3"),
        ("0,1,2\n1,0,n/a\n2,3,0", "line 2: 'n/a' is not a finite number"),
        pytest.param("1," * 100_000 + "1\n" + "1,1,1\n" * 1999, "limit is 1,000 sites", id="wide"),
    ],
)
def test_a_table_of_couplings_that_may_be_misread_is_refused(text, message, tmp_path):
    (tmp_path / "J.csv").write_text(text)
    with pytest.raises(lt.InputError, match=rf"J\.csv.*{message}"):
        lt.models.ion_chain(3, j=tmp_path / "J.csv")


def test_a_matrix_may_be_antisymmetric_rounded_or_infinite_on_its_diagonal():
    rounded = (RANDOM + RANDOM.T * (1 + 2e-7)).astype(np.float32)
    for matrix in (RANDOM - RANDOM.T, rounded, RANDOM + np.diag([np.inf] * 5)):
        found = lt.Chain(5, {"X Y": {"pairs": matrix}}).terms["X Y"]["pairs"]
        np.testing.assert_allclose(found, RANDOM, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
def test_a_run_goes_on_from_its_checkpoint_and_opens_from_its_file(tmp_path):
    chain, beta = lt.models.ion_chain(5, j=RANDOM), np.linspace(0.2, 0.6, 5)
    options = {"method": lt.MPS(max_bond=3, dt=0.3), "samples": 2, "seed": 1, "paired": False} | ONE
    folder = lt.Checkpoint(tmp_path / "c", keep_states=True)
    lt.relax(chain, beta, [0.3], checkpoint=folder, **options)
    resumed = lt.relax(chain, beta, [0.3, 0.6], checkpoint=folder, **options)
    np.testing.assert_array_equal(
        resumed["energy"], lt.relax(chain, beta, [0.3, 0.6], **options)["energy"]
    )
    lt.save(resumed, tmp_path / "run.nc")
    assert "energy" in lt.coarse_grain(lt.load(tmp_path / "run.nc"), width=1)
