"""The keywords that every study shares: which samples to run, where, and what to save of them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeAlias, TypedDict

from ..checks import flag, one_of, positive_number, shown, whole_number
from ..errors import InputError, warn_inaccurate
from ..methods.catalogue import solver_for
from ..methods.ensemble.solver import Ensemble
from ..methods.interface import Method, Purpose, Solver
from ..methods.mps.solver import MPS
from ..model.chain import Chain, system_of
from ..model.circuit import Circuit
from ..model.system import System
from ..paths import FilePath
from .checkpoints import Checkpoint, checked_checkpoint
from .tasks import VARIED_EVERY, Draw, Task, checked_seed

Shard: TypeAlias = tuple[int, int] | str
Targets: TypeAlias = float | Mapping[str, float]
MOST_SAMPLES = 10_000_000
_DEFAULT_CAP, _FEWEST_FOR_A_TARGET = 1000, 4
MOST_WORKERS = 100_000


@dataclass(frozen=True)
class Sampling:
    """Checked options. `runs` holds a seed with its number of samples, or several once merged."""

    system: System  # the user's, which the solver may stand for with a shorter one
    solver: Solver
    runs: tuple[tuple[int, int], ...]
    seed_given: bool
    weighs_locally: bool
    weights_given: bool
    workers: int | None
    progress: bool | None
    draws_matter: bool  # whether the samples and the seed bear on the result
    checkpoint: Checkpoint | None
    executor: Executor | None
    shard: tuple[int, int] | None
    target_error: float | Mapping[str, float] | None
    max_samples: int
    deadline: float = math.inf  # on the monotonic clock

    @property
    def seed(self) -> int:
        return self.runs[0][0]

    @property
    def samples(self) -> int:
        return sum(count for _, count in self.runs)

    def count(self, task: Task) -> int:
        """About the number of samples of a task, without listing them."""
        count = sum(len(numbers) for _, numbers in self._numbers(task))
        return math.ceil(count / VARIED_EVERY) if task.variant else count

    def draws(self, task: Task) -> list[Draw]:
        draws = (Draw(seed, number) for seed, numbers in self._numbers(task) for number in numbers)
        return [draw for draw in draws if draw.has_variants or not task.variant]

    def _numbers(self, task: Task) -> list[tuple[int, range]]:
        if not task.solver.sampled:
            return [(0, range(1))]
        # A shard takes every Nth sample, so it keeps its samples when their number is raised.
        index, shards = self.shard or (1, 1)
        return [(seed, range(index - 1, task.samples or n, shards)) for seed, n in self.runs]

    def settings(self) -> dict[str, Any]:
        if not self.draws_matter:
            return {}
        if len(self.runs) > 1:
            return {"merged": [{"samples": count, "seed": seed} for seed, count in self.runs]}
        shard = {"shard": "{}/{}".format(*self.shard)} if self.shard else {}
        return {"samples": self.samples, "seed": self.seed, **shard}


class Options(TypedDict, total=False):
    """The keywords that every study takes.

    Keyword Args:
        method (Method): `MPS()` by default.
        samples (int): The number of random states, 8 by default. `Ensemble` needs none.
        seed (int): By default a fresh one is drawn, and stored in the result.
        weights (str): "local", the default, weighs each site by the part of a sample's norm that
            arose near it, which keeps long, cold chains quiet. "global" is the paper's estimator.
            They differ only for `MPS` on more than 24 sites.
        workers (int): The number of cores to use. By default, all.
        progress (bool): Show a progress bar. By default, only in a terminal or a notebook.
        checkpoint (str | Checkpoint): A folder to save the work in. The same call goes on from it,
            and a call with more samples computes only the new ones.
        executor (Executor): A `concurrent.futures.Executor`, or a Dask client, to run the samples
            on. `workers` is then the most that it is given at once.
        shard (str | tuple): "K/N" or (K, N) runs the Kth of N parts of the samples, for `merge`.
        target_error (float | dict): Add to `samples` until the largest sampling error of the main
            variable at a trusted time is this small. A mapping names other variables.
        max_samples (int): The cap for `target_error`, 1,000 by default.
        accuracy (float): Choose the bond, the step and the samples, and the method if none is
            given, until the uncertainty of the main variables is this share of their signal.
        time_limit (float): The seconds that `accuracy` may take, 3,600 by default.
    """

    method: Method | None
    samples: int
    seed: int | None
    weights: str | None
    workers: int | None
    progress: bool | None
    checkpoint: FilePath | Checkpoint | None
    executor: Executor | None
    shard: Shard | None
    target_error: Targets | None
    max_samples: int | None
    accuracy: float | None
    time_limit: float | None


DEFAULTS: dict[str, Any] = dict.fromkeys(Options.__annotations__) | {"samples": 8}


def checked_method(method: Method | None) -> Method:
    if method is None:
        return MPS()
    if not isinstance(method, Method):
        raise InputError(
            f"method must be MPS(), Dense() or Ensemble(), with its brackets, not {shown(method)}."
        )
    return method


def checked_solver(
    system: System, method: Method | None, purpose: Purpose = Purpose.DYNAMICS
) -> Solver:
    """`Ensemble` is the default where the usual one may not serve."""
    if method is None and (system.dynamics.baths or getattr(system.dynamics.start, "mixed", False)):
        method = Ensemble()
    solver = solver_for(checked_method(method), system, purpose)
    if system.cycle:
        # A cycle that is too deep for its currents is refused here, before any work.
        _ = solver.conserved.currents
    if solver.doubt:
        warn_inaccurate(solver.doubt)
    return solver


def checked_options(
    chain: Chain | Circuit,
    options: Options,
    purpose: Purpose = Purpose.DYNAMICS,
    evolving: System | None = None,
) -> Sampling:
    """`evolving` is the system for the solver, if it is not the chain's own."""
    solver = checked_solver(evolving or system_of(chain), options.get("method"), purpose)
    return sampling_for(system_of(chain), solver, options)


def sampling_for(system: System, solver: Solver, options: Options) -> Sampling:
    given: dict[str, Any] = {**DEFAULTS, **options}
    count = whole_number("samples", given["samples"], 1, MOST_SAMPLES)
    shard, target = checked_shard(given["shard"], count), _checked_target(given["target_error"])
    seed, workers, progress = given["seed"], given["workers"], given["progress"]
    if not solver.sampled and (shard or target is not None):
        what = "A run from a given state" if solver.dynamics.start else "Ensemble"
        raise InputError(
            f"{what} has no samples. Leave out {'shard' if shard else 'target_error'}."
        )
    if shard and (seed is None or target is not None):
        raise InputError("Shards must agree on their samples. Give a seed, and no target_error.")
    return Sampling(
        system=system,
        solver=solver,
        runs=((checked_seed(seed), count),),
        seed_given=seed is not None,
        weighs_locally=_checked_weights(given["weights"]) == "local" and solver.has_local_weights,
        weights_given=given["weights"] is not None,
        workers=None if workers is None else whole_number("workers", workers, 1, MOST_WORKERS),
        progress=None if progress is None else flag("progress", progress),
        draws_matter=solver.sampled,
        checkpoint=checked_checkpoint(given["checkpoint"]),
        executor=checked_executor(given["executor"]),
        shard=shard,
        target_error=target,
        max_samples=_checked_cap(given["max_samples"], target, count),
    )


def _checked_weights(weights: object) -> str:
    return "local" if weights is None else one_of("weights", weights, ("local", "global"))


def _checked_target(target_error: object) -> Targets | None:
    if not isinstance(target_error, Mapping):
        return None if target_error is None else positive_number("target_error", target_error)
    if not target_error:
        raise InputError("target_error is empty. Give a number, or names with numbers.")
    return {name: positive_number("target_error", error) for name, error in target_error.items()}


def checked_shard(shard: object, samples: int, what: str = "samples") -> tuple[int, int] | None:
    if shard is None:
        return None
    parts = shard
    if isinstance(shard, str) and re.fullmatch(r" *[0-9]{1,9} */ *[0-9]{1,9} *", shard):
        parts = [int(part) for part in shard.split("/")]
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise InputError(f'shard must be K/N, such as "3/8" or (3, 8), not {shown(shard)}.')
    count = whole_number(f"With {samples} {what}, the number of shards", parts[1], 1, samples)
    return whole_number("Shards count from 1, so K in K/N", parts[0], 1, count), count


def checked_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client, which need not hash what it is sent
        return executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or Dask client, not {shown(executor)}."
        )
    return executor


def _checked_cap(max_samples: object, target_error: object, samples: int) -> int:
    if target_error is None:
        if max_samples is not None:
            raise InputError("max_samples is the cap for target_error. Give that too, or samples.")
        return samples
    whole_number("For target_error to have an error bar, samples", samples, _FEWEST_FOR_A_TARGET)
    if max_samples is None:
        return max(samples, _DEFAULT_CAP)
    return whole_number(f"With samples={samples}, max_samples", max_samples, samples, MOST_SAMPLES)
