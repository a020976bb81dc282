"""A method beside dense vectors, on a chain short enough for both."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from ..arrays import Array
from ..errors import InputError
from ..methods.base import Method, Solver, State
from ..methods.dense import Dense, DenseSolver
from ..model.chain import Chain
from ..sampling.options import DEFAULT_SAMPLES, LongRun, Sampling
from ..sampling.plan import Plan
from ..sampling.samples import Samples
from .histories import History
from .inputs import checked_fields, checked_pairing, checked_times, sampling_for
from .relaxation import Relaxation

if TYPE_CHECKING:
    import xarray as xr

_FEWEST_SAMPLES = 4
# Short vectors are noisy but cheap: draw until they hold this many amplitudes in all.
_DENSE_AMPLITUDES, _MOST_EXTRA_DENSE_SAMPLES = 2**19, 256
# The chance that one stray value fails two correct methods, and the largest typical gap.
_FALSE_ALARM, _LARGEST_RMS_SIGMAS = 1e-3, 2.0
# A current is the rate of change of an energy: its error is up to this × size of h(n) times larger.
_CURRENT_FACTOR = 4


def cross_validate(
    chain: Chain,
    beta: ArrayLike,
    times: ArrayLike,
    *,
    potentials: Mapping[str, ArrayLike] | None = None,
    beta_potentials: Mapping[str, ArrayLike] | None = None,
    method: Method | None = None,
    samples: int = DEFAULT_SAMPLES,
    seed: int | None = None,
    paired: bool | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **long_run: Unpack[LongRun],
) -> "xr.Dataset":
    """Check a method against `Dense` in two ways. The arguments are those of `relax`.

    First both start from the very same random state, so each gap is Trotter or truncation error.
    `Ensemble` has no random state, and skips this. Then their averages over independent samples
    are compared, in units of their error bars.

    Returns:
        `state_energy_gap`, `state_current_gap`, `state_log_z_gap` and `state_passed` from the
            first comparison. `energy`, `dense_energy`, `energy_gap` and `energy_sigmas`, the same
            for `current` and `log_z`, and `averages_passed` from the second. `passed` needs both
            to hold at every time asked for, trusted or not.
    """
    sampling = sampling_for(chain, method, samples, seed, workers, progress, long_run)
    return plan_cross_validate(sampling, beta, times, paired, potentials, beta_potentials).run()


def plan_cross_validate(
    sampling: Sampling,
    beta: object,
    times: object,
    paired: object = None,
    potentials: object = None,
    beta_potentials: object = None,
) -> Plan:
    solver, sampling = sampling.solver, replace(sampling, draws_matter=True)
    dense = Dense()._solver(solver.chain)
    fields = checked_fields(solver, beta, potentials, beta_potentials)
    moments, pairs = checked_times(solver, times), checked_pairing(solver, paired)
    whole = solver.for_same_state()  # refuses a state that has no dense form
    if sampling.samples < _FEWEST_SAMPLES:
        raise InputError(
            f"samples must be at least {_FEWEST_SAMPLES} for error bars to be compared, "
            f"not {sampling.samples}."
        )
    count = max(sampling.samples, min(_DENSE_AMPLITUDES // dense.length, _MOST_EXTRA_DENSE_SAMPLES))
    own = Relaxation(History("relax", solver, fields, moments), pairs)
    exact = Relaxation(History("dense", dense, fields, moments, stream=1, samples=count), False)
    tasks = own.tasks | {"dense_": exact.own}
    if solver.sampled:
        tasks["state_"] = History("state", whole, fields, moments, samples=1)
        tasks["vector_"] = _AsVector("vector", dense, fields, moments, samples=1, source=whole)

    def summarise(*samples: Samples) -> "xr.Dataset":
        allowed, split = _allowed_gaps(solver, fields), len(own.tasks)
        averages = own.averaged(*samples[:split])[0], exact.averaged(samples[split])[0]
        result = _compare_averages(*averages, allowed)
        result["passed"] = result["averages_passed"]
        if solver.sampled:
            result = result.assign(_compare_one_state(samples[-2], samples[-1], allowed))
            result["passed"] = result["passed"] & result["state_passed"]
        return result

    arguments = solver.conserved.keywords(fields) | {"times": moments, "paired": pairs}
    return Plan("cross_validate", sampling, arguments, tasks, summarise, targets=[])


@dataclass(eq=False)
class _AsVector(History):
    """The history of the random state that `source` draws, as a dense vector."""

    solver: DenseSolver
    source: Solver = field(kw_only=True)

    def start(self, rng: np.random.Generator) -> State:
        return self.solver.copy_of(self.source.start(rng))


def _allowed_gaps(solver: Solver, fields: Array) -> dict[str, float]:
    conserved, size = solver.conserved, solver.energy.size
    tolerance = solver.allowed_error / size
    densities = tolerance * conserved.sizes
    return {
        **dict(zip(conserved.names, densities, strict=True)),
        **dict(zip(conserved.current_names, densities * _CURRENT_FACTOR * size, strict=True)),
        "log_z": tolerance * max(float(np.linalg.norm(conserved.sizes[:, None] * fields)), 1),
    }


def _compare_one_state(own: Samples, exact: Samples, allowed: dict[str, float]) -> dict[str, Any]:
    gaps = {name: own[name][0] - exact[name][0] for name in allowed}
    return {
        **{f"state_{name}_gap": (("time", "site")[: gap.ndim], gap) for name, gap in gaps.items()},
        "state_truncation_error": ("time", own["truncation_error"][0]),
        "state_passed": all(np.abs(gap).max() <= allowed[name] for name, gap in gaps.items()),
    }


def _compare_averages(
    own: "xr.Dataset", exact: "xr.Dataset", allowed: dict[str, float]
) -> "xr.Dataset":
    count = exact.sizes["sample"]
    excesses = []
    for name, slack in allowed.items():
        gap = own[name] - exact[name]
        error = (own[f"{name}_error"] ** 2 + exact[f"{name}_error"] ** 2) ** 0.5
        own[f"dense_{name}"], own[f"dense_{name}_error"] = exact[name], exact[f"{name}_error"]
        own[f"{name}_gap"], own[f"{name}_sigmas"] = gap, gap / error.where(error > 1e-9 * slack)
        excess = np.maximum(np.abs(gap.values) - slack, 0) / np.maximum(error.values, 1e-9 * slack)
        excesses.append(np.ravel(excess))
    freedom = own.sizes.get("sample", count) - 1
    largest = stdtrit(freedom, 1 - _FALSE_ALARM / 2 / sum(map(len, excesses)))
    own["averages_passed"] = all(
        e.max() <= largest and (len(e) == 1 or np.mean(e**2) <= _LARGEST_RMS_SIGMAS**2)
        for e in excesses
    )
    return own.assign_attrs(dense_samples=count)
