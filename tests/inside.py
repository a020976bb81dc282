"""Ways behind the public interface."""

from dataclasses import replace

import mpsltpq as lt
from mpsltpq.running.loop import drive, sample_round
from mpsltpq.running.request import Resources
from mpsltpq.running.resolve.solvers import dense_solver
from mpsltpq.running.samples import Samples
from mpsltpq.running.state import State, inner_state
from mpsltpq.studies.shared.declaring import request_for, strategy_for


def prepare_raw(*arguments, method, **keywords):
    """A state that can still be read once it has outgrown its bond."""
    is_cut = hasattr(method, "companion")
    return lt.prepare(
        *arguments, method=replace(method, companion=False) if is_cut else method, **keywords
    )


def raw(result, name):
    return result.get(f"{name}_raw", result[name])


def as_vector_state(state):
    inner = inner_state(state)
    return State(dense_solver(lt.Dense(), inner.solver.system).copy_of(inner))


def cooled(state, beta):
    return State(inner_state(state).cooled(beta))


def strategy(study, *arguments, **keywords):
    """What this call would run."""
    return strategy_for(study, request_for(study, *arguments, **keywords).arguments)


def samples_of(tasks, draws, **resources):
    """The finished samples of each task, without a study round them."""

    def rounds():
        wanted = [Samples(task, draws) for task in tasks]
        yield sample_round("test", wanted, None)
        return wanted

    return drive(rounds(), Resources.checked(resources))
