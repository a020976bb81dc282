"""Ways behind the public interface."""

import mpsltpq as lt
from mpsltpq.running.loop import drive, sample_round
from mpsltpq.running.request import Resources
from mpsltpq.running.resolve import dense_solver
from mpsltpq.running.samples import Samples
from mpsltpq.running.state import State, inner_state
from mpsltpq.studies.shared.declaring import request_for, strategy_for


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
