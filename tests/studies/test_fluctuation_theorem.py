from collections import namedtuple

import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.methods.dense.solver import DenseState
from mpsltpq.model.chain import system_of
from mpsltpq.running.resolve.solvers import dense_solver
from mpsltpq.running.state import inner_state
from mpsltpq.studies.second_law import Amplitudes, generating_function
from tests.exact import PAPER, ExactChain, paper_beta

Z = np.array([-0.7, 0, 1.3])
Protocol = namedtuple("Protocol", "beta final_beta time")


def protocol(sites):
    return Protocol(paper_beta(sites), 1.4 + (paper_beta(sites) - 1.5) / 2, 2.0)


def functions(starts, steps):
    samples = []
    for start in starts:
        task = Amplitudes(start.solver, *steps, Z)
        constants, states = task.begin(start)
        readings = [task.read(stop, states)[0] for stop in range(len(Z))]
        samples.append(constants | {name: [r[name] for r in readings] for name in task.readings})
    values = {name: np.array([sample[name] for sample in samples]) for name in samples[0]}
    return [generating_function(values, way, Z).value for way in ("forward", "backward")]


def exact_forward(exact, steps, z):
    (rho, log_z), final_log_z = exact.gibbs(steps.beta), exact.gibbs(steps.final_beta)[1]
    u = exact.propagator(steps.time)
    product = (
        u.conj().T @ exact.exp_k(steps.final_beta, 1j * z) @ u @ exact.exp_k(steps.beta, -1j * z)
    )
    return np.exp(1j * z * (final_log_z - log_z)) * np.trace(rho @ product)


def test_under_a_full_trace_forward_equals_backward():
    solver = dense_solver(lt.Dense(), system_of(lt.Chain(4, PAPER, cyclic=True)))
    basis = [DenseState(solver, vector, np.log(16)) for vector in np.eye(16, dtype=complex)]
    forward, backward = functions(basis, protocol(4))
    np.testing.assert_allclose(backward, forward, atol=1e-10, rtol=0)
    expected = [exact_forward(ExactChain(4, PAPER, cyclic=True), protocol(4), z) for z in Z]
    np.testing.assert_allclose(forward, expected, atol=1e-10, rtol=0)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("cyclic", [False, True])
def test_from_the_same_random_states_mps_gives_what_dense_gives(cyclic):
    chain = lt.Chain(8, PAPER, cyclic=cyclic)
    starts = [
        inner_state(lt.prepare(chain, 0, method=lt.MPS(dt=0.25, cutoff=1e-14), seed=seed))
        for seed in (1, 2)
    ]
    vectors = map(dense_solver(lt.Dense(), system_of(chain)).copy_of, starts)
    np.testing.assert_allclose(
        functions(starts, protocol(8)), functions(vectors, protocol(8)), atol=2e-6
    )


@pytest.mark.slow
def test_the_slopes_are_the_entropy_production():
    exact, steps = ExactChain(8, PAPER, cyclic=True), Protocol(paper_beta(8), np.full(8, 1.0), 6.0)
    run = lt.fluctuation_theorem(
        lt.Chain(8, PAPER, cyclic=True),
        *steps,
        [0, 1],
        method=lt.Dense(),
        samples=64,
        seed=1,
        workers=1,
    )
    (rho, log_z), final_log_z = exact.gibbs(steps.beta), exact.gibbs(steps.final_beta)[1]
    later = exact.profiles(exact.gibbs(steps.beta, 6)[0])[0]
    expected = steps.final_beta @ later + final_log_z - steps.beta @ exact.profiles(rho)[0] - log_z
    for way in ("forward", "backward"):
        slope, error = run[f"{way}_entropy_production"], run[f"{way}_entropy_production_error"]
        assert abs(slope - expected) < 4 * error < 0.5 * expected
        assert abs(run[way][1] - exact_forward(exact, steps, 1)) < 4 * run[f"{way}_error"][1] < 0.05
    assert run["forward"][0] == pytest.approx(1)


@pytest.mark.slow
def test_a_partition_function_past_the_largest_float_does_not_overflow():
    chain = lt.Chain(6, PAPER | {"I": -300})
    run = lt.fluctuation_theorem(chain, 1.5, 1.4, 1, [0.5], samples=4, seed=1, workers=1)
    plain = lt.fluctuation_theorem(
        lt.Chain(6, PAPER), 1.5, 1.4, 1, [0.5], samples=4, seed=1, workers=1
    )
    assert run["sample_log_z"].min() > 2000
    for name in ("forward", "backward", "backward_entropy_production"):
        np.testing.assert_allclose(run[name], plain[name], atol=1e-6)


def test_a_mixed_state_is_refused():
    with pytest.raises(lt.InputError, match="needs amplitudes"):
        lt.fluctuation_theorem(lt.Chain(6, PAPER), 1, 1, 1, [0], method=lt.Ensemble())
