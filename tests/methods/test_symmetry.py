"""Block-sparse tensors, against dense ones and against full diagonalisation."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import mpsltpq as lt
from mpsltpq.files.study_file import read_study
from mpsltpq.methods.ensemble.representation import local_values
from mpsltpq.running.state import inner_state
from mpsltpq.tensor.canonical import canonicalise
from mpsltpq.tensor.layout import choose_layout
from mpsltpq.tensor.matrix_product import as_vector, joined
from mpsltpq.tensor.random_states import random_mps
from mpsltpq.tensor.sectors.matrix_product import SectorMPS
from mpsltpq.tensor.sectors.update import NO_GATE, SparseGate, sector_update
from mpsltpq.tensor.traces import local_log_trace
from mpsltpq.tensor.trotter import Schedule
from mpsltpq.tensor.update import Truncation
from tests.exact import ExactChain
from tests.inside import prepare_raw
from tests.model.test_own_chains import LADDERS, conserving_terms

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
FULL = {"max_bond": 256, "cutoff": 1e-24, "companion": False}
XXZ, BETA = lt.models.xxz(6, delta=0.6), np.linspace(0.3, 0.9, 6)
# site, sites, longest term, cyclic
CASES = [
    ("spin-1/2", 6, 2, False),
    ("spin-1/2", 6, 3, False),
    ("spin-1/2", 5, 2, True),
    ("fermion", 6, 2, True),
    ("fermion", 5, 3, False),
    ("boson-2", 4, 2, False),
    ("spinful-fermion", 3, 2, False),
    ("spinful-fermion", 3, 2, True),
]


def drawn(case):
    site, sites, span, cyclic = case
    rng = np.random.default_rng(CASES.index(case))
    if site == "spinful-fermion":
        terms = {"n_up*n_down": rng.normal(size=sites), "n_up n_down": rng.normal()}
        for spin in ("up", "down"):
            hop = (rng.normal(size=sites) + 1j * rng.normal()) / 3
            terms |= {f"cdag_{spin} c_{spin}": hop, f"c_{spin} cdag_{spin}": -hop.conj()}
        charges = {"all": {"n_up": 1, "n_down": 1}, "spin": {"n_up": 0.5, "n_down": -0.5}}
    else:
        terms, charges = conserving_terms(rng, site, sites, span), {"q": {LADDERS[site][0]: 1}}
    chain = lt.Chain(sites, terms, cyclic=cyclic, site=site, charges=charges)
    exact = ExactChain(sites, terms, cyclic, site)
    own = {name: [exact.terms_at(q, n) for n in range(sites)] for name, q in charges.items()}
    fields = {name: rng.normal(size=sites) / 2 for name in charges}
    return chain, exact, own, rng.uniform(0.1, 0.5, sites), fields


def is_in_blocks(state):
    inner = inner_state(state)
    evolving = inner.evolving
    return isinstance(evolving.mps, SectorMPS)


@pytest.mark.quick_cases(9, 12)
@pytest.mark.parametrize("kind", [lt.MPS, lt.Ensemble])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_blocks_agree_with_dense_tensors_and_with_full_diagonalisation(case, kind):
    chain, exact, charges, beta, fields = drawn(case)
    method = kind(**FULL, dt=0.04, symmetric=True)
    hot = prepare_raw(chain, 0, method=method, seed=1)
    state = prepare_raw(chain, beta, beta_potentials=fields, method=method, seed=1).evolve(0.3)
    assert is_in_blocks(state)

    k = exact.weighted(beta) - sum(
        f * q for n in fields for f, q in zip(fields[n], charges[n], strict=True)
    )
    step, start = exact.propagator(0.3) @ scipy.linalg.expm(-k / 2), hot.to_dense()
    rho = step @ (start if start.ndim == 2 else np.outer(start, start.conj())) @ step.conj().T
    assert state.log_z == pytest.approx(hot.log_z + np.log(np.trace(rho).real), abs=1e-6)
    for name, densities in {"energy": exact.densities, **charges}.items():
        operators = densities + exact.currents_of(densities)
        expected = [op.multiply(rho.T).sum().real / np.trace(rho).real for op in operators]
        np.testing.assert_allclose(
            np.r_[state.density(name), state.current(name)], expected, atol=2e-6
        )

    # The random starts differ, so a pure state is handed to the dense tensors as it begins.
    dense = replace(method, symmetric=False)
    if kind is lt.MPS:
        other = inner_state(prepare_raw(chain, hot, method=dense))
        all_fields = np.array([beta, *(-row for row in fields.values())])
        other = other.cooled(all_fields).evolved(0.3)
    else:
        other = inner_state(
            prepare_raw(chain, beta, beta_potentials=fields, method=dense).evolve(0.3)
        )
    np.testing.assert_allclose(inner_state(state).profiles, other.profiles, atol=1e-8)
    np.testing.assert_allclose(state.to_dense(), other.to_dense(), atol=1e-8)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("cyclic", [False, True])
def test_the_random_start_has_one_charge_and_averages_to_the_identity(cyclic):
    charges, rng = np.tile([1, 0], (4, 1)), np.random.default_rng(0)
    layout, totals = choose_layout(4, cyclic, 2, 2), np.bitwise_count(np.arange(16))
    vectors = np.array(
        [as_vector(random_mps(layout, 4, rng, charges).tensors) for _ in range(1200)]
    )
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1)
    assert all(len(set(totals[np.abs(vector) > 1e-12])) == 1 for vector in vectors)
    # An entry scatters by up to 4 / √1200 = 0.11. Leaving out a sector would make one 0.
    mean = 16 * vectors.T @ vectors.conj() / len(vectors)
    assert np.abs(mean - np.eye(16)).max() < 0.35
    assert np.sqrt(np.mean(np.abs(mean - np.eye(16)) ** 2)) < 0.04


@pytest.mark.parametrize(
    "chain", [lt.models.xxz(14, j=3), lt.models.hubbard(8)], ids=["xxz", "hubbard"]
)
def test_a_cut_loses_little_more_than_the_best_one_and_counts_its_loss(chain):
    state = inner_state(
        prepare_raw(chain, 0.5, method=lt.MPS(max_bond=24, symmetric=True), seed=1).evolve(3)
    )
    mps, i = state.finished(), chain.sites // 2
    dense, size = mps.dense(), mps.tensors[i].shape[1]
    h = state.solver.stepper.hamiltonians()[0][i]
    gate = scipy.linalg.expm(-0.2j * h)
    theta = dense.bonds[i].weighted(
        (gate @ joined(dense.tensors[i : i + 2])).reshape(-1, size * len(dense.tensors[i + 2]))
    )
    best = np.sum(np.linalg.svd(theta, compute_uv=False)[24:] ** 2)
    split = sector_update(mps, i, SparseGate.of(gate), Truncation(24, 0.0))
    kept = joined([split.first.dense(), split.second.dense()]).reshape(theta.shape)
    lost = np.linalg.norm(dense.bonds[i].weighted(kept) * np.exp(split.log_norm) - theta) ** 2
    assert 1e-6 < best <= lost < 1.15 * best
    assert split.discarded == pytest.approx(lost, rel=1e-6)

    mps.tensors[i] = replace(mps.tensors[i], data=np.nan * mps.tensors[i].data)
    with pytest.raises(lt.NumericalError, match="norm nan"):
        sector_update(mps, i, NO_GATE, Truncation(24, 0.0))


@pytest.mark.parametrize(
    ("chain", "bond"),
    [
        (lt.models.xxz(9, j=3, cyclic=True), 16),
        (lt.models.ladder(10), 32),
        (lt.models.hubbard(5), 64),
    ],
    ids=["xxz", "ladder", "hubbard"],
)
def test_a_cut_of_an_operator_changes_no_density_and_no_current(chain, bond):
    method = lt.Ensemble(max_bond=bond, symmetric=True, companion=False)
    beta = np.linspace(0.1, 0.6, chain.sites)
    state = inner_state(
        prepare_raw(chain, beta, beta_potentials={"spin": beta}, method=method).evolve(1)
    )
    engine, start = state.solver.stepper, state.evolving.mps
    own, i = state.solver.truncation, len(start) // 2
    gate, values, traces = engine.real_time_gates(True).layer(i % 2, 0.3)[i], [], []
    for truncation in (own, replace(own, max_bond=10**4)):
        mps = start.copy()
        split = sector_update(mps, i, gate, truncation)
        mps.tensors[i], mps.tensors[i + 1], mps.bonds[i + 1] = split[:3]
        mps.log_scale += split.log_norm
        values.append(local_values(mps.dense(), engine.solver, engine.system.conserved.measured))
        traces.append((local_log_trace(mps), split.discarded))
    assert traces[0][1] > 1e-10 > 1e-13 > traces[1][1]
    np.testing.assert_allclose(*values, atol=1e-11)
    assert traces[0][0] == pytest.approx(traces[1][0], abs=1e-11)


@pytest.mark.slow
def test_a_long_ring_in_blocks_follows_free_fermions_within_its_uncertainty():
    sites, times = 28, np.array([0, 1.5, 3])
    field = 0.8 * np.sin(2 * np.pi * np.arange(sites) / 7)
    hops = -(np.eye(sites, k=1) + np.eye(sites, k=sites - 1)) / 2
    moves = [np.abs(scipy.linalg.expm(-1j * t * (hops + hops.T))) ** 2 for t in times]
    exact = np.array(moves) @ (1 / (1 + np.exp(-field)))
    chain = lt.models.t_v(sites, t=0.5, v=0, cyclic=True)
    job = {"beta_potentials": {"particles": field}, "seed": 1, "workers": 1}
    run = lt.relax(chain, 0, times, method=lt.Ensemble(max_bond=24, symmetric=True), **job)
    assert run.attrs["symmetry"] == "particles"
    assert np.abs(run["particles"] - exact).max() < 1e-4
    method = lt.MPS(max_bond=16, initial_bond=4, symmetric=True, companion=False)
    run = lt.relax(chain, 0, times, method=method, samples=24, **job)
    assert 0.6 < np.sqrt((((run["particles"] - exact) / run["particles_error"]) ** 2).mean()) < 1.5
    assert run["particles_error"].mean() < 0.04


PROTOCOLS = {
    "quench": {"quench": lt.models.xxz(6, delta=-0.3)},
    "drive": {"drive": lt.Drive({"Sz": BETA, "Sz Sz": 1}, np.cos)},
    "baths": {"baths": [lt.Bath(0, {"S+": 0.6, "S-": 0.2}), lt.Bath(range(6), {"Sz": 0.3})]},
}
STUDIES = {
    **{
        n: lambda own=own, **o: lt.relax(XXZ, BETA, [0.5], **own, **o)
        for n, own in PROTOCOLS.items()
    },
    "odd jumps": lambda **o: lt.relax(
        lt.models.t_v(5), 0.5, [0.5], baths=[lt.Bath(2, {"c": 1})], **o
    ),
    "own state": lambda **o: lt.relax(XXZ, lt.states.neel(6), [0.5], **o),
    "green_kubo": lambda **o: lt.green_kubo(XXZ, 0.5, [0.5], beta_potentials={"spin": 0.3}, **o),
    "equation_of_state": lambda **o: lt.equation_of_state(XXZ, [0.2, 0.5], **o),
    "correlations": lambda **o: lt.correlations(XXZ, BETA, [0, 0.5], "Sz", "Sz", **o),
    "entropy_production": lambda **o: lt.entropy_production(lt.models.xxz(4), BETA[:4], [0.5], **o),
    "steady_state": lambda **o: lt.steady_state(
        lt.models.xxz(4), [lt.HeatBath("left", beta=0.2), lt.HeatBath("right", beta=0.6)], **o
    ),
}


@pytest.mark.quick_cases(3, 4)
@pytest.mark.parametrize("study", STUDIES)
def test_every_study_of_an_ensemble_is_the_same_in_blocks(study):
    found, expected = (
        STUDIES[study](method=lt.Ensemble(**FULL, symmetric=form)) for form in (True, False)
    )
    assert "symmetry" in found.attrs and "symmetry" not in expected.attrs
    xr.testing.assert_allclose(found, expected, atol=1e-7, rtol=1e-6)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(
    "dephasing", [{}, {"baths": [lt.Bath(range(6), {"Sz": 1})], "samples": 2, "workers": 1}]
)
def test_a_given_pure_state_is_the_same_in_blocks(dephasing):
    options = PROTOCOLS["drive"] | dephasing | {"seed": 1, "observables": {"hop": "Sx Sx"}}
    found, expected = (
        lt.relax(XXZ, lt.states.neel(6), [1], method=lt.MPS(**FULL, symmetric=form), **options)
        for form in (True, False)
    )
    for name in ("energy", "current", "spin", "spin_current", "hop", "work"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-9)


@pytest.mark.parametrize(
    ("study", "name"),
    [
        (lambda **o: lt.correlations(XXZ, BETA, [0.5], "S-", "S+", **o), "correlation"),
        (lambda **o: lt.green_kubo(XXZ, 0.5, [0.3], **o), "onsager"),
        (lambda **o: lt.equation_of_state(XXZ, [0.5, 1], **o), "energy"),
    ],
    ids=["correlations", "green_kubo", "equation_of_state"],
)
@pytest.mark.slow
def test_random_states_in_blocks_average_to_the_ensemble(study, name):
    method = lt.MPS(initial_bond=8, symmetric=True, companion=False)
    run, exact = study(method=method, samples=24, seed=1, workers=1), study(method=lt.Ensemble())
    assert np.all(abs(run[name] - exact[name]) <= 4 * run[f"{name}_error"] + 1e-4)
    assert run[f"{name}_error"].max() < 0.15 * abs(exact[name]).max()


def test_a_large_full_bond_keeps_the_diagonal_of_its_weight_and_loses_little_more():
    method = lt.MPS(max_bond=40, initial_bond=16, order=2, dt=0.25, symmetric=True)
    state = inner_state(prepare_raw(lt.models.xxz(16), 0.5, method=method, seed=1).evolve(3))
    start, lost = state.finished(), []
    for diagonal in (True, False):
        state.solver.truncation = replace(state.solver.truncation, diagonal_weights=diagonal)
        mps = state.solver.stepper.swept(start, Schedule(2, 2, 0.25).all_layers())
        assert (len(mps.bonds[8].weight) == 40) == diagonal
        assert mps.tensors[8].data.dtype == (np.complex64 if diagonal else np.complex128)
        canonicalise(mps)
        lost.append(start.log_scale - mps.log_scale)
    assert lost[1] > 1e-5 and lost[0] == pytest.approx(lost[1], rel=0.08)


@pytest.mark.slow
def test_a_state_in_blocks_is_checked_against_its_own_dense_vector():
    method = lt.MPS(max_bond=16, symmetric=True, companion=False)
    run = lt.cross_validate(
        lt.models.xxz(14), 0.3, [1], method=method, samples=4, seed=1, workers=1
    )
    assert run["state_passed"] and abs(run["state_energy_gap"]).max() < 1e-4


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", [lt.MPS(max_bond=6), lt.Ensemble(max_bond=16)], ids=repr)
def test_a_checkpoint_in_blocks_goes_on_to_the_very_same_result(method, tmp_path):
    def run(times, **options):
        own = replace(method, symmetric=True)
        return lt.relax(XXZ, BETA, times, method=own, samples=2, seed=1, workers=1, **options)

    checkpoint = lt.Checkpoint(tmp_path, keep_states=True)
    run([1], checkpoint=checkpoint)
    xr.testing.assert_identical(run([1, 2], checkpoint=checkpoint), run([1, 2]))


def test_a_study_file_asks_for_blocks_and_a_scan_knows_a_method_by_its_settings(tmp_path):
    (tmp_path / "study.toml").write_text(
        'times = [0]\nbeta = 1\n[chain]\nmodel = "hubbard"\nsites = 3\n[method]\nsymmetric = true'
    )
    assert read_study(tmp_path / "study.toml").attrs["symmetry"] == "particles, spin"


@pytest.mark.slow
def test_left_unset_the_form_follows_the_job_and_a_seed_keeps_its_random_state():
    long, plus = lt.models.xxz(16), np.full(2**16, 1 + 0j)
    assert is_in_blocks(prepare_raw(long, 0.1, method=lt.Ensemble()))
    assert not is_in_blocks(prepare_raw(XXZ, 0.1, method=lt.Ensemble()))
    assert not is_in_blocks(prepare_raw(long, 0.1, method=lt.MPS(max_bond=256), seed=1))
    assert is_in_blocks(prepare_raw(long, lt.states.neel(16), method=lt.MPS(max_bond=256)))
    mixed = prepare_raw(long, plus, method=lt.MPS(max_bond=256))
    np.testing.assert_allclose(mixed.expect("Sx"), 0.5)

    drive = lt.Drive({"Sx": 1}, np.cos)
    assert "symmetry" not in lt.relax(long, 0.1, [0], method=lt.Ensemble(), drive=drive).attrs
    flips = lt.relax(lt.models.hubbard(5), 0.1, [0], method=lt.Ensemble(), drive=drive)
    assert flips.attrs["symmetry"] == "particles"
    found, expected = (
        lt.correlations(long, np.linspace(0, 0.1, 16), [0.3], "Sx", "Sx", method=method)[
            "correlation"
        ]
        for method in (lt.Ensemble(companion=False), lt.Ensemble(companion=False, symmetric=False))
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


TRANSVERSE = lt.Chain(6, {"X X": 1}, charges={"q": {"X": 1}})
BOTH = lt.Chain(6, {"X X": 1, "Y Y": 1, "Z Z": 1}, charges={"p": {"X": 1}, "q": {"Z": 1}})


@pytest.mark.parametrize("kind", [lt.MPS, lt.Ensemble])
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: prepare_raw(lt.models.dm_ising(6), 1, method=m), "needs a chain with a charge"),
        (lambda m: prepare_raw(TRANSVERSE, 1, method=m), "'q' is not diagonal"),
        (lambda m: prepare_raw(BOTH, 1, method=m), "the charge 'p' does not conserve 'q'"),
        (lambda m: prepare_raw(XXZ, np.full(64, 1j), method=m), "state mixes different charges"),
        (
            lambda m: lt.correlations(XXZ, 1, [1], "Sx", "Sx", method=m),
            "b does not conserve 'spin'",
        ),
        (
            lambda m: lt.relax(XXZ, 1, [1], method=m, drive=lt.Drive({"X": 1}, np.cos)),
            "the drive does not conserve 'spin'",
        ),
        (
            lambda m: lt.relax(XXZ, 1, [1], method=m, baths=[lt.Bath(0, {"X": 1})]),
            "bath 0 does not conserve 'spin'",
        ),
    ],
)
def test_what_breaks_a_symmetry_that_was_asked_for_is_refused_by_name(kind, call, message):
    with pytest.raises(lt.InputError, match=message):
        call(kind(symmetric=True))
