"""Every compiled kernel against the reference one, and that against the SVD."""

from functools import cache, partial

import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.methods import tebd, tensor_solver
from mpsltpq.methods.ensemble.representation import local_values
from mpsltpq.running.resolve import solvers
from mpsltpq.running.state import State, inner_state
from mpsltpq.tensor import update
from mpsltpq.tensor.compiled import dmt, schmidt
from mpsltpq.tensor.gates import Gates
from mpsltpq.tensor.matrix_product import joined
from mpsltpq.tensor.threads import using_cores
from mpsltpq.tensor.traces import local_log_trace
from tests.exact import paper_beta
from tests.inside import prepare_raw

CHAIN = lt.models.dm_ising(14)


def prepared(method):
    return prepare_raw(CHAIN, paper_beta(14), method=method, seed=1)


def calls(monkeypatch, module, name):
    """The list gains what this function gives from now on."""
    taken, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *job: taken.append(function(*job)) or taken[-1])
    return taken


def by_reference(work):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solvers, "can_compile", lambda: False)
        return work()


@pytest.fixture
def all_probes(monkeypatch):
    """A few random vectors leave a scatter of 4% or more in a count of losses. These leave none."""
    probes, sets = schmidt._probes, range(schmidt._SETS)
    together = cache(lambda width: np.hstack([probes(n, width) for n in sets]) / len(sets) ** 0.5)
    monkeypatch.setattr(schmidt, "_probes", lambda number, width: together(width))


def test_subspace_iteration_discards_what_the_svd_would(monkeypatch):
    best, split = [], update.split_state

    def beside_the_svd(block, left, truncation, guess):
        theta = left.weighted(block.reshape(2 * len(block), -1))
        weights = np.linalg.svd(theta, compute_uv=False) ** 2
        best.append(weights[truncation.max_bond :].sum() / weights.sum())
        return split(block, left, truncation, guess)

    monkeypatch.setattr(update, "split_state", beside_the_svd)
    state = by_reference(lambda: prepared(lt.MPS(max_bond=16, initial_bond=4)).evolve(8))
    assert 1e-3 < sum(best) <= inner_state(state).evolving.mps.discarded.sum() < 1.05 * sum(best)


@pytest.mark.parametrize("method", [lt.MPS(max_bond=16), lt.Ensemble(max_bond=16)], ids=repr)
def test_threads_change_nothing(method, monkeypatch):
    serial = prepared(method).evolve(3).energy()
    monkeypatch.setattr(tebd, "_LEAST_IF_COMPILED", 0)
    with using_cores(2):
        np.testing.assert_array_equal(prepared(method).evolve(3).energy(), serial)


@pytest.mark.parametrize("method", [lt.MPS(max_bond=16), lt.Ensemble(max_bond=16)], ids=repr)
def test_nan_stops_the_run_and_names_the_step(method, monkeypatch):
    state, layer = prepared(method), Gates.layer
    calls = iter(range(1000))

    def spoilt_in_the_third_step(self, *which):
        factor = np.nan if next(calls) == 25 else 1
        return {bond: factor * gate for bond, gate in layer(self, *which).items()}

    monkeypatch.setattr(Gates, "layer", spoilt_in_the_third_step)
    with pytest.raises(lt.NumericalError, match=r"Step 3 in real time.*nan.*bond 1\b"):
        state.evolve(5)


@pytest.mark.slow
def test_diagonal_weights_count_the_true_loss_of_norm_and_add_little_to_it(all_probes):
    def losses():
        method = lt.MPS(max_bond=40, initial_bond=8)
        state = prepare_raw(CHAIN, paper_beta(14), method=method, seed=1)
        later = state.evolve(9)  # by then the loss is far above what rounding does to the norm
        mps, diagonal = (
            inner_state(later).finished(),
            [b.weight.ndim == 1 for b in inner_state(later).evolving.mps.bonds],
        )
        return mps.discarded.sum(), state.log_z - 2 * mps.log_scale, sum(diagonal)

    counted, true, diagonal = losses()
    _, least, none = by_reference(losses)
    assert (diagonal, none) == (3, 0)  # the bonds that could hold 64 states or more
    assert counted == pytest.approx(true, rel=0.02)
    assert 1e-5 < least < true < 1.05 * least


def test_a_state_with_diagonal_weights_goes_on_from_its_arrays_to_the_last_digit():
    state = prepared(lt.MPS(max_bond=40, initial_bond=8)).evolve(3)
    assert any(bond.weight.ndim == 1 for bond in inner_state(state).evolving.mps.bonds)
    canonical = State(inner_state(state).solver.unpacked(inner_state(state).packed()))
    np.testing.assert_array_equal(canonical.evolve(1).energy(), state.evolve(1).energy())


def test_single_precision_halves_the_tensors_and_keeps_the_weight_and_the_answer():
    double, single = (
        prepared(lt.MPS(max_bond=32, precision=p)).evolve(6) for p in ("double", "single")
    )
    assert {tensor.dtype for tensor in inner_state(single).evolving.mps.tensors} == {
        np.dtype("complex64")
    }
    assert single.log_z == double.log_z
    assert np.abs(single.energy() - double.energy()).max() < 1e-5
    assert single.truncation_error == pytest.approx(double.truncation_error, abs=5e-5)
    with pytest.raises(lt.InputError, match="cannot resolve"):
        lt.MPS(precision="single", cutoff=0)


@pytest.mark.parametrize(
    ("chain", "method", "time"),
    [
        (CHAIN, lt.MPS(max_bond=12, initial_bond=3), 6),
        (lt.models.dm_ising(17, cyclic=True), lt.MPS(max_bond=12, initial_bond=3), 6),
        (lt.models.spin_one_heisenberg(12), lt.MPS(max_bond=12, initial_bond=3), 1),
        (CHAIN, lt.Ensemble(max_bond=16, companion=False), 0),
    ],
    ids=["open", "loop", "spin 1", "cooled operator"],
)
def test_the_compiled_schmidt_update_is_the_reference_one(chain, method, time, monkeypatch):
    def evolved():
        state = prepare_raw(chain, 1, method=method, seed=1).evolve(time)
        return state.energy(), state.log_z, inner_state(state).finished().discarded.sum()

    reference = by_reference(evolved)
    taken = calls(monkeypatch, schmidt, "_compiled_split")
    energy, log_z, discarded = evolved()
    # A growing bond is cut by another route, and each route may drop the weight `cutoff`.
    np.testing.assert_allclose(energy, reference[0], atol=1e-4 if time else 1e-6)
    assert log_z == pytest.approx(reference[1], abs=1e-4 if time else 1e-6)
    assert discarded == pytest.approx(reference[2], rel=0.02, abs=1e-10)
    assert sum(split is not None for split in taken) > len(taken) / 2  # rare cases are left over


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(("chain", "time"), [(CHAIN, 9), (lt.models.xxz(14), 4)], ids=repr)
def test_a_bond_cut_in_single_precision_errs_as_little_and_knows_its_loss(
    chain, time, precision, monkeypatch, all_probes
):
    start = prepare_raw(chain, 1, method=lt.MPS(max_bond=40, initial_bond=4), seed=1)
    exact = prepare_raw(chain, start.to_dense(), method=lt.Dense()).evolve(time).to_dense()

    def infidelity_and_loss():
        method = lt.MPS(max_bond=40, precision=precision, symmetric=False)
        state = prepare_raw(chain, start, method=method).evolve(time)
        overlap = abs(np.vdot(exact, state.to_dense())) ** 2
        return 1 - overlap, inner_state(state).finished().discarded.sum()

    general = by_reference(infidelity_and_loss)
    taken = calls(monkeypatch, schmidt, "_update_in_single")
    whole_weights = partial(update.Truncation, diagonal_weights=False)  # as the reference keeps
    monkeypatch.setattr(
        tensor_solver, "Truncation", lambda *a, diagonal_weights, **k: whole_weights(*a, **k)
    )
    fast = infidelity_and_loss()
    assert len(taken) > 20 and general[0] > 1e-5
    assert fast[0] == pytest.approx(general[0], rel=0.03)
    assert fast[1] == pytest.approx(general[1], rel=0.1)


@pytest.mark.parametrize(
    ("bond", "cutoff", "time"), [(100, 1e-10, 2), (100, 1e-6, 5), (32, 1e-10, 2), (32, 1e-10, 6)]
)
def test_a_cut_in_single_precision_loses_what_it_says_and_little_more_than_the_svd(
    bond, cutoff, time, monkeypatch, all_probes
):
    method = lt.MPS(max_bond=bond, initial_bond=4, cutoff=cutoff)
    state = inner_state(prepared(method).evolve(time))
    mps, taken = state.finished(), calls(monkeypatch, schmidt, "_update_in_single")
    gate = state.solver.stepper.real_time_gates(False).layer(0, 0.45)[6]
    split = schmidt.schmidt_update(mps, 6, gate, state.solver.truncation)
    assert len(taken) == 1

    def weighted(block):
        return mps.bonds[6].weighted(block.reshape(2 * len(block), -1))

    theta = weighted(gate @ joined(mps.tensors[6:8]))
    left_over = theta - weighted(joined(split[:2])) * np.exp(split.log_norm)
    lost, kept = np.linalg.norm(left_over) ** 2, len(split.second)
    assert split.discarded == pytest.approx(lost, rel=0.15)
    best = np.sum(np.linalg.svd(theta, compute_uv=False)[kept:] ** 2)
    assert lost < (1.01 * cutoff if kept < bond else 1.6 * best)


@pytest.mark.parametrize("bond", [4, 40])
def test_the_compiled_update_leaves_a_broken_state_to_the_reference_one(bond):
    state = inner_state(prepared(lt.MPS(max_bond=bond, initial_bond=bond)))
    for spoilt in (np.nan, np.inf, 0):
        with np.errstate(invalid="ignore"), pytest.raises(lt.NumericalError, match="has norm"):
            schmidt.schmidt_update(
                state.finished(), 6, np.diag([spoilt + 0j] * 4), state.solver.truncation
            )


@pytest.mark.parametrize(
    ("chain", "bond"),
    [(lt.models.dm_ising(9, cyclic=True), 24), (lt.models.j1_j2(8), 20)],
    ids=repr,
)
def test_the_compiled_update_of_an_operator_keeps_every_density_to_double_precision(
    chain, bond, monkeypatch
):
    beta, method = np.linspace(0.5, 2, chain.sites), lt.Ensemble(max_bond=bond, symmetric=False)
    state = inner_state(prepare_raw(chain, beta, method=method).evolve(4))
    solver, both = state.solver, [state.finished(), state.finished()]
    gate = solver.stepper.real_time_gates(False).layer(1, 0.4)[1]
    taken = calls(monkeypatch, dmt, "_compiled_split")
    for kernel, mps in zip((update.update_bond, dmt.dmt_update), both, strict=True):
        split = kernel(mps, 1, gate, solver.truncation)
        mps.tensors[1], mps.tensors[2], mps.bonds[2] = split[:3]
        mps.log_scale += split.log_norm
    assert taken[0] is not None
    values = [local_values(mps, solver, solver.energy.densities) for mps in both]
    np.testing.assert_allclose(*values, atol=1e-12)
    assert local_log_trace(both[1]) == pytest.approx(local_log_trace(both[0]), abs=1e-12)
    np.testing.assert_allclose(*(abs(own.bonds[2].weight.diagonal()) for own in both), rtol=0.02)
