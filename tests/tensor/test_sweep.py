from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.methods.ensemble.form import local_values
from mpsltpq.running.state import State, inner_state
from mpsltpq.tensor import compiled, sweep, truncation
from mpsltpq.tensor.compiled import operator, pure
from mpsltpq.tensor.gates import Gates
from mpsltpq.tensor.threads import using_cores
from mpsltpq.tensor.traces import local_log_trace
from mpsltpq.tensor.train import joined
from mpsltpq.tensor.trotter import Layer, Schedule
from mpsltpq.tensor.truncation import Truncation
from tests.exact import paper_beta

CHAIN = lt.models.dm_ising(14)


def prepared(method):
    return lt.prepare(CHAIN, paper_beta(14), method=method, seed=1)


def compiled_calls(monkeypatch, name):
    """From now on short chains take compiled code too. The list gains what this function gives."""
    taken, update = [], getattr(pure, name)
    monkeypatch.setattr(compiled, "LONG_CHAIN", 2)
    monkeypatch.setattr(pure, name, lambda *a, **k: taken.append(update(*a, **k)) or taken[-1])
    return taken


def test_subspace_iteration_discards_what_the_svd_would(monkeypatch):
    best, split = [], Truncation.split

    def beside_the_svd(self, block):
        weights = np.linalg.svd(block.left.weighted(block.matrix), compute_uv=False) ** 2
        best.append(weights[self.max_bond :].sum() / weights.sum())
        return split(self, block)

    monkeypatch.setattr(Truncation, "split", beside_the_svd)
    state = prepared(lt.MPS(max_bond=16, initial_bond=4)).evolve(8)
    assert 1e-3 < sum(best) <= inner_state(state).evolving.train.discarded.sum() < 1.05 * sum(best)


@pytest.mark.parametrize("method", [lt.MPS(max_bond=16), lt.Ensemble(max_bond=16)], ids=repr)
def test_the_usual_path_needs_no_svd(method, monkeypatch):
    monkeypatch.delattr(truncation, "svd")
    assert np.isfinite(prepared(method).evolve(3).energy()).all()


@pytest.mark.parametrize("method", [lt.MPS(max_bond=16), lt.Ensemble(max_bond=16)], ids=repr)
def test_threads_change_nothing(method, monkeypatch):
    serial = prepared(method).evolve(3).energy()
    monkeypatch.setattr(sweep, "_SMALLEST_THREADED_TENSOR", 0)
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


def test_choosing_rows_in_single_precision_loses_nothing_that_shows(monkeypatch):
    state = prepared(lt.MPS(max_bond=16, initial_bond=4))
    monkeypatch.setattr(truncation, "LARGE_BOND", 1)
    mixed = state.evolve(4)
    assert np.isfinite(mixed.energy()).all()  # read now, since reading applies a layer
    monkeypatch.setattr(truncation, "in_single", np.asarray)
    double = state.evolve(4)
    assert 0 < np.abs(mixed.energy() - double.energy()).max() < 1e-7
    assert mixed.truncation_error == pytest.approx(double.truncation_error, rel=1e-4)


def test_diagonal_weights_count_the_true_loss_of_norm_and_add_little_to_it(monkeypatch):
    state = prepared(lt.MPS(max_bond=40, initial_bond=8))

    def losses():
        later = state.evolve(6)
        train, diagonal = (
            inner_state(later).finished(),
            [b.weight.ndim == 1 for b in inner_state(later).evolving.train.bonds],
        )
        return train.discarded.sum(), state.log_z - 2 * train.log_scale, sum(diagonal)

    counted, true, diagonal = losses()
    monkeypatch.setattr(truncation, "LARGE_BOND", 41)
    _, least, none = losses()
    assert (diagonal, none) == (3, 0)  # the bonds that could hold 64 states or more
    assert counted == pytest.approx(true, rel=0.02)
    assert 1e-5 < least < true < 1.05 * least


def test_a_state_with_diagonal_weights_goes_on_from_its_arrays_to_the_last_digit():
    state = prepared(lt.MPS(max_bond=40, initial_bond=8)).evolve(3)
    assert any(bond.weight.ndim == 1 for bond in inner_state(state).evolving.train.bonds)
    restored = State(inner_state(state).solver.unpacked(inner_state(state).packed()))
    np.testing.assert_array_equal(restored.evolve(1).energy(), state.evolve(1).energy())


def test_single_precision_halves_the_tensors_and_keeps_the_weight_and_the_answer():
    double, single = (
        prepared(lt.MPS(max_bond=32, precision=p)).evolve(6) for p in ("double", "single")
    )
    assert {tensor.dtype for tensor in inner_state(single).evolving.train.tensors} == {
        np.dtype("complex64")
    }
    assert single.log_z == double.log_z
    assert np.abs(single.energy() - double.energy()).max() < 1e-5
    assert single.truncation_error == pytest.approx(double.truncation_error, abs=5e-5)
    with pytest.raises(lt.InputError, match="cannot resolve"):
        lt.MPS(precision="single", cutoff=0)


@pytest.mark.parametrize(
    "chain",
    [CHAIN, lt.models.dm_ising(17, cyclic=True), lt.models.spin_one_heisenberg(7)],
    ids=repr,
)
def test_the_compiled_update_is_the_general_one(chain, monkeypatch):
    def evolved():
        return lt.prepare(chain, 1, method=lt.MPS(max_bond=12, initial_bond=3), seed=1).evolve(6)

    general = evolved()
    energy, error = general.energy(), general.truncation_error
    taken = compiled_calls(monkeypatch, "pure_update")
    fast = evolved()
    np.testing.assert_allclose(fast.energy(), energy, atol=1e-9)
    assert fast.log_z == pytest.approx(general.log_z, abs=1e-9)
    assert fast.truncation_error == pytest.approx(error, rel=1e-6)
    assert sum(split is not None for split in taken) > 0.9 * len(taken)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(("chain", "time"), [(CHAIN, 9), (lt.models.xxz(14), 4)], ids=repr)
def test_a_bond_cut_in_single_precision_errs_as_little_and_knows_its_loss(
    chain, time, precision, monkeypatch
):
    start = lt.prepare(chain, 1, method=lt.MPS(max_bond=40, initial_bond=4), seed=1)
    exact = lt.prepare(chain, start.to_dense(), method=lt.Dense()).evolve(time).to_dense()

    def infidelity_and_loss():
        method = lt.MPS(max_bond=40, precision=precision, symmetric=False)
        state = lt.prepare(chain, start, method=method).evolve(time)
        overlap = abs(np.vdot(exact, state.to_dense())) ** 2
        return 1 - overlap, inner_state(state).finished().discarded.sum()

    general = infidelity_and_loss()
    taken = compiled_calls(monkeypatch, "_rough_update")
    fast = infidelity_and_loss()
    assert len(taken) > 20 and general[0] > 1e-5
    assert fast[0] == pytest.approx(general[0], rel=0.03)
    assert fast[1] == pytest.approx(general[1], rel=0.1)


@pytest.mark.parametrize(("order", "most"), [(2, 0), (4, 0.1)])
def test_minor_layers_hold_little_of_the_loss_of_a_step(order, most):
    second_step = [layer for layer in Schedule(order, 3, 0.7).layers() if layer.step == 2]
    squares = np.array([layer.duration**2 for layer in second_step])
    assert most / 2 <= squares[[layer.minor for layer in second_step]].sum() / squares.sum() <= most


@pytest.mark.parametrize("is_minor", [False, True])
@pytest.mark.parametrize(
    ("bond", "cutoff", "time"), [(100, 1e-10, 2), (100, 1e-6, 5), (32, 1e-10, 2), (32, 1e-10, 6)]
)
def test_a_cut_in_single_precision_loses_what_it_says_and_little_more_than_the_svd(
    bond, cutoff, time, is_minor, monkeypatch
):
    method = lt.MPS(max_bond=bond, initial_bond=4, cutoff=cutoff)
    state = inner_state(prepared(method).evolve(time))
    train, taken = state.finished(), compiled_calls(monkeypatch, "_rough_update")
    gate = state.solver.stepper.real_time_gates(False).layer(0, 0.1 if is_minor else 0.45)[6]
    split = pure.pure_update(state.form.splitter, True, train, 6, gate, is_minor)
    assert len(taken) == 1

    def weighted(block):
        return train.bonds[6].weighted(block.reshape(2 * len(block), -1))

    theta = weighted(gate @ joined(train.tensors[6:8]))
    left_over = theta - weighted(joined(split[:2])) * np.exp(split.log_norm)
    lost, kept = np.linalg.norm(left_over) ** 2, len(split.second)
    assert split.discarded == pytest.approx(lost, rel=0.35)
    best = np.sum(np.linalg.svd(theta, compute_uv=False)[kept:] ** 2)
    assert lost < (1.01 * cutoff if kept < bond else 1.6 * best)


def test_a_long_chain_is_read_as_well_as_it_is_rounded():
    chain, method = lt.models.dm_ising(48), lt.MPS(max_bond=24, initial_bond=8)
    state = inner_state(lt.prepare(chain, 0.5, method=method, seed=1).evolve(1))
    in_double = state.expectations(state.solver.conserved.measured).real
    gap = np.abs(state.solver.conserved.shaped(in_double) - state.profiles).max()
    assert 1e-12 < gap < 5e-7


@pytest.mark.parametrize("bond", [4, 40])
def test_the_compiled_update_leaves_a_broken_state_to_the_general_route(bond):
    train = inner_state(prepared(lt.MPS(max_bond=bond, initial_bond=bond))).finished()
    update = partial(pure.pure_update, Truncation(bond, 1e-10), True, train, 6)
    assert update(np.eye(4)) is not None
    for spoilt in (np.nan, np.inf, 0):
        assert update(np.diag([spoilt] * 4)) is None


@pytest.mark.parametrize(
    ("chain", "bond"),
    [(lt.models.dm_ising(9, cyclic=True), 24), (lt.models.j1_j2(8), 20)],
    ids=repr,
)
def test_the_compiled_update_of_an_operator_keeps_every_density_to_double_precision(chain, bond):
    beta, method = np.linspace(0.5, 2, chain.sites), lt.Ensemble(max_bond=bond, symmetric=False)
    state = inner_state(lt.prepare(chain, beta, method=method).evolve(4))
    engine, train = state.solver.stepper, state.finished()
    general, shortcut = (
        engine.real_time(train),
        partial(operator.operator_update, engine.form.splitter),
    )
    fast = replace(general, update=sweep.DenseUpdate(engine.form.splitter, shortcut))
    gate = general.gates.layer(1, 0.4)[1]
    assert shortcut(train, 1, gate) is not None
    assert shortcut(train, 1, np.nan * gate) is None

    trains = train.copy(), train.copy()
    for each, own in zip((general, fast), trains, strict=True):
        each.apply(own, [Layer(1, 0.4, 1)])
    values = [local_values(own, engine.form, engine.system.energy.densities) for own in trains]
    np.testing.assert_allclose(*values, atol=1e-12)
    assert local_log_trace(trains[1]) == pytest.approx(local_log_trace(trains[0]), abs=1e-12)
    np.testing.assert_allclose(*(abs(own.bonds[2].weight.diagonal()) for own in trains), rtol=0.02)
