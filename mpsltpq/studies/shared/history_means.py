"""The weighted means of a history's samples."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Arrays
from ...estimates.jackknife import Estimate, combine
from ...estimates.windows import Window, log_weights
from ...running.samples import Samples
from .histories import History
from .weighting import judged_stops


def means_of(history: History, window: Window, values: Arrays) -> dict[str, Estimate]:
    logs = log_weights(values)
    later = values.get("site_later_log_z", logs)
    means = {name: window.mean(values[name], later) for name in history.names}
    means |= {name: window.mean(values[name], logs) for name in history.firsts}
    return means | {"log_z": window.log_z(logs)}


def to_judge(history: History, samples: Sequence[Samples], window: Window) -> list[Estimate]:
    """What a window is chosen by. A twin cancels what it leaves out, as it does the noise."""
    stops = judged_stops(len(history.times))
    few = (
        each.values | {name: each[name][:, stops] for name in each.task.readings}
        for each in samples
    )
    own, *twin = (means_of(history, window, values) for values in few)
    return [
        combine(np.subtract, own[name], twin[0][name]) if twin else own[name]
        for name in history.names
    ]
