"""The values of samples, moved by about as much as each systematic error has moved them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Arrays
from ..estimates.windows import is_site_weight
from ..methods.protocol import Role, View
from .tasks import Task, in_view

# The coarse run measures the leading Trotter error. This allows for the rest.
_TROTTER_MARGIN = 1.2
# Truncation damps the long operators that go round a ring, so a closed loop shows too little.
_RING_MARGIN = 1.25


class Moved(NamedTuple):
    """`moved` has values like `base` for each part of the error, which are empty if unknown."""

    base: Arrays
    moved: dict[str, Arrays]


def moved_values(task: Task, own: Arrays, companions: Mapping[Role, Arrays]) -> Moved:
    """`own` holds just those samples that the companions ran."""
    solver, names = task.solver, [*task.constants, *task.readings]
    if not solver.knows_its_errors or not len(own[names[0]]):
        return Moved({}, {"truncation": {}, "trotter": {}})

    def seen(values: Arrays, view: View) -> Arrays | None:
        if in_view(view, names[0]) not in values:
            return None
        return {name: values[in_view(view, name)] for name in names}

    def moved(start: Arrays, end: Arrays, share: Array | float) -> Arrays:
        shares, values = np.broadcast_to(share, task.stops), {}
        for name in names:
            gap = end[name] - start[name]
            if np.iscomplexobj(gap):  # logarithms, whose phases may differ by whole turns
                gap = gap.real + 1j * np.angle(np.exp(1j * gap.imag))
            if is_site_weight(name):  # longer steps credit the same norm to other sites
                gap = gap.mean(axis=-1, keepdims=True)
            factor = (
                shares.reshape(-1, *[1] * (gap.ndim - 2)) if name in task.readings else shares[0]
            )
            values[name] = own[name] + factor * gap
        return values if all(np.isfinite(values[name]).all() for name in task.constants) else {}

    parts, rough = {}, companions.get(Role.ROUGH) or seen(own, View.ROUGH)
    if rough:
        errors = (each["truncation_error"].real.mean(axis=0) for each in (own, rough))
        parts["truncation"] = moved(own, rough, solver.truncation_share(*errors))
    if coarse := companions.get(Role.COARSE):
        parts["trotter"] = moved(rough or own, coarse, _TROTTER_MARGIN / (solver.step_gain - 1))
    for values in (own, companions.get(Role.ROUGH, {})):
        if ring := seen(values, View.RING):
            parts["ring"] = moved(values, ring, _RING_MARGIN)
    return Moved(own, parts)
