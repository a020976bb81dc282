"""A whole study in one file, which `test_new_study.py` puts into a copy of the package."""

from __future__ import annotations

import numpy as np

from mpsltpq.arrays import Grid, Profile
from mpsltpq.records.declaration import Declaration
from mpsltpq.records.text import text_table, with_errors
from mpsltpq.running.loop import run
from mpsltpq.running.plan import Plan
from mpsltpq.running.resolve.solvers import resolve
from mpsltpq.studies.shared.declaring import strategy_for, study
from mpsltpq.studies.shared.histories import History
from mpsltpq.studies.shared.inputs import checked_fields, checked_times
from mpsltpq.studies.shared.result_builder import ResultBuilder
from mpsltpq.uncertainty.estimate import weighted_mean
from mpsltpq.uncertainty.trust import Quantity


def summary(result):
    return text_table(result, "time", with_errors(result, "left_energy"))


def plan(request):
    sampling = resolve(request)
    solver = sampling.solver
    fields = checked_fields(solver.system, request["start"], None, None)
    times = checked_times(solver.system, request["moments"])

    def left_energy(values):
        left = np.sum(values["energy"][..., : solver.system.sites // 2], axis=-1)
        return {"left_energy": weighted_mean(left, values["log_z"])}

    def summarise(samples):
        mean = samples.estimates(left_energy)["left_energy"]
        found = {"left_energy": Quantity(mean, ("time",)).judged()}
        return ResultBuilder(samples, found, samples.truncation_error, {"time": times}).result()

    tasks = {"": History("history", solver, fields, times)}
    arguments = {"start": fields[0], "moments": times}
    return Plan(request, sampling, arguments, tasks, summarise, ["left_energy"])


@study(Declaration(main="left_energy", summary=summary, plan=plan))
def left_half(
    chain,
    start: Profile,
    moments: Grid,
    *,
    method=None,
    samples=8,
    seed=None,
    weights=None,
    workers=None,
    shard=None,
    target_error=None,
    max_samples=None,
    accuracy=None,
    time_limit=None,
):
    """The energy of the left half of the chain."""
    return run(strategy_for(left_half, locals()))
