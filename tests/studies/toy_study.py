"""A whole study in one file, which `test_new_study.py` puts into a copy of the package."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from mpsltpq.arrays import Grid, Profile
from mpsltpq.records.text import text_table, with_errors
from mpsltpq.running.plan import Plan
from mpsltpq.running.sampling import Options, checked_options
from mpsltpq.studies.shared.door import study
from mpsltpq.studies.shared.findings import Findings
from mpsltpq.studies.shared.histories import History
from mpsltpq.studies.shared.inputs import checked_fields, checked_times
from mpsltpq.uncertainty.estimate import weighted_mean
from mpsltpq.uncertainty.trust import Quantity


def summary(run):
    return text_table(run, "time", with_errors(run, "left_energy"))


@study(main="left_energy", summary=summary)
def left_half(chain, start: Profile, moments: Grid, **options: Unpack[Options]):
    """The energy of the left half of the chain."""
    sampling = checked_options(chain, options)
    solver = sampling.solver
    fields, times = (
        checked_fields(solver.system, start, None, None),
        checked_times(solver.system, moments),
    )

    def left_energy(values):
        left = np.sum(values["energy"][..., : chain.sites // 2], axis=-1)
        return {"left_energy": weighted_mean(left, values["log_z"])}

    def summarise(samples):
        mean = samples.estimates(left_energy)["left_energy"]
        found = {"left_energy": Quantity(mean, ("time",)).judged()}
        return Findings(samples, found, samples.truncation_error, {"time": times}).result()

    tasks = {"": History("history", solver, fields, times)}
    return Plan(sampling, {"start": fields[0], "moments": times}, tasks, summarise, ["left_energy"])
