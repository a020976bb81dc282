"""Runs where JAX is installed, on the CPU."""

from dataclasses import replace

import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.methods.stepper import Evolving
from mpsltpq.running.state import inner_state
from mpsltpq.tensor.train import as_vector

jax = pytest.importorskip("jax")
jax.config.update("jax_enable_x64", True)


def on_jax(train):
    def moved(array):
        return None if array is None else jax.numpy.asarray(array)

    bonds = [
        replace(
            b,
            weight=moved(b.weight),
            left_trace=moved(b.left_trace),
            right_trace=moved(b.right_trace),
        )
        for b in train.bonds
    ]
    return replace(train.converted(moved), bonds=bonds)


@pytest.mark.parametrize(
    "method",
    [lt.MPS(max_bond=4, order=2, dt=0.1), lt.Ensemble(max_bond=16, order=2, dt=0.1)],
    ids=repr,
)
def test_cooling_and_truncated_evolution_on_jax_are_those_on_numpy(method):
    state = lt.prepare(lt.models.dm_ising(6), 1, method=method, seed=1)
    tebd, train = (
        inner_state(state).solver.stepper,
        inner_state(state).finished(),
    )
    for work in (
        lambda start: tebd.cooled(start, np.linspace(0, 0.2, 6)),
        lambda start: tebd.settled(tebd.evolved(Evolving(start), 0.3)),
    ):
        expected, found = work(train), work(on_jax(train))
        assert all(isinstance(tensor, jax.Array) for tensor in found.tensors)
        np.testing.assert_allclose(as_vector(found.tensors), as_vector(expected.tensors), atol=1e-8)
        np.testing.assert_allclose(found.discarded, expected.discarded, atol=1e-12)
        assert found.log_scale == pytest.approx(expected.log_scale, abs=1e-8)
