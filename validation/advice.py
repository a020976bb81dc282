"""Whether the advice of `error_budget` helps, by following it on drawn studies.

python -m validation.advice
"""

import json
import os
from dataclasses import replace
from itertools import chain, count, islice

import numpy as np
from joblib import Parallel, delayed

import mpsltpq as lt
from tests.combinations.cases import drawn
from tests.combinations.outcomes import result

from .report import check, main, note

SEED, COUNT = int(os.environ.get("SEED", 3)), int(os.environ.get("COUNT", 20))
MAIN = {"correlations": "correlation", "green_kubo": "diffusivity"}


def followed(case, run, advice):
    """The case with that setting changed by a factor of two, or samples by four."""
    method, dt = case.method, json.loads(run.attrs["settings"])["method"].get("dt")
    if advice == "raise samples":
        return replace(case, options=case.options | {"samples": 4 * run.attrs["samples"]})
    changes = {
        "lower dt": lambda: {"dt": dt / 2},
        "raise max_bond": lambda: {"max_bond": 2 * method.max_bond},
        "lower cutoff": lambda: {"cutoff": (method.cutoff or method.default_cutoff) / 100},
    }
    if advice in changes:
        return replace(case, method=replace(method, **changes[advice]()))
    if "Dense" in advice and not case.is_free:
        return replace(case, method=lt.Dense(), options={"samples": 256, "seed": 1})
    return None


def tried(number):
    """The case, the advice, and the uncertainty before and after. None if there is no advice."""
    case = drawn(SEED, number, longest=20)
    name = MAIN.get(case.study, "energy")
    if case.study not in ("relax", "equation_of_state", *MAIN) or isinstance(case.method, lt.Dense):
        return None
    try:
        row = lt.error_budget(run := result(case)).loc[name]
    except lt.InputError:
        return None
    if not row["share"] > 1e-5 or not (better := followed(case, run, row["advice"])):
        return None
    return (
        case,
        row["advice"],
        row["uncertainty"],
        lt.error_budget(result(better)).loc[name, "uncertainty"],
    )


def advice():
    """The first studies whose main variable is uncertain by more than 1e-5 of its signal."""
    batches = (Parallel(-1)(delayed(tried)(n + k) for k in range(10)) for n in count(0, 10))
    found = chain.from_iterable(batches)
    runs = list(islice(filter(None, found), COUNT))
    for case, text, before, after in runs:
        note(f"{text:16} {after / before:6.2f}  {case}")
    helped = np.sum([after < before for *_, before, after in runs])
    check(helped >= 0.9 * COUNT, f"the advice lowers the uncertainty in {helped} of {COUNT} runs")


if __name__ == "__main__":
    main(advice)
