"""Relaxation of a temperature profile."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Unpack

from numpy.typing import ArrayLike

from ..methods.base import Method
from ..model.chain import Chain
from ..model.terms import Coupling
from ..sampling.options import DEFAULT_SAMPLES, LongRun, Sampling
from ..sampling.plan import Plan
from ..sampling.samples import Samples
from .histories import History
from .inputs import (
    checked_fields,
    checked_observables,
    checked_pairing,
    checked_times,
    sampling_for,
)
from .relaxation import Relaxation
from .trust import warn_of_lost_trust

if TYPE_CHECKING:
    import xarray as xr


def relax(
    chain: Chain,
    beta: ArrayLike,
    times: ArrayLike,
    *,
    potentials: Mapping[str, ArrayLike] | None = None,
    beta_potentials: Mapping[str, ArrayLike] | None = None,
    observables: Mapping[str, str | Mapping[str, Coupling]] | None = None,
    method: Method | None = None,
    samples: int = DEFAULT_SAMPLES,
    seed: int | None = None,
    paired: bool | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **long_run: Unpack[LongRun],
) -> "xr.Dataset":
    """Follow the energy, the chain's other charges and their currents from a local Gibbs state.

    Args:
        chain: The chain.
        beta: The inverse temperature at time 0: one number, or one for each site.
        times: When to measure, in increasing order from 0 or later.
        potentials: The chemical potential μ of each named charge, as a number or a profile.
        beta_potentials: βμ in place of μ, which also serves at infinite temperature.
        observables: Further Hermitian operators to follow, each a name with a word or terms.
        method: `MPS()` by default.
        samples: The number of random states. `Ensemble` needs none.
        seed: By default a fresh one is drawn, and stored in the result.
        paired: Run each random state again at the mean β, and subtract the noise that this twin
            shows. The default is True for `MPS`, and False, the paper's estimator, for `Dense`.
        workers: The number of cores to use. By default, all.
        progress: Show a progress bar. By default, only in a terminal or a notebook.

    Keyword Args:
        checkpoint (str | Checkpoint): A folder to save the work in. The same call goes on from it,
            and a call with more samples computes only the new ones.
        executor (Executor): A `concurrent.futures.Executor`, or a Dask client, to run the samples
            on. `workers` is then the most that it is given at once.
        shard (str | tuple): "K/N" or (K, N) runs the Kth of N parts of the samples, for `merge`.
        target_error (float | dict): Add to `samples` until the largest error bar of the energy at
            a trusted time is this small. A mapping names other variables.
        max_samples (int): The cap for `target_error`, 1,000 by default.

    Returns:
        `energy` and `current` over (time, site) and `log_z`, each with its `_error`;
            the same for each charge, as `spin` and `spin_current`, and for each observable;
            `truncation_error` and `trusted` over time; and the values of each sample.

    >>> import mpsltpq as lt
    >>> run = lt.relax(lt.models.dm_ising(8), 1.5, [0, 1], method=lt.Dense(), samples=4, seed=1)
    >>> run["energy"].dims
    ('time', 'site')
    """
    sampling = sampling_for(chain, method, samples, seed, workers, progress, long_run)
    return plan_relax(sampling, beta, times, paired, potentials, beta_potentials, observables).run()


def plan_relax(
    sampling: Sampling,
    beta: object,
    times: object,
    paired: object = None,
    potentials: object = None,
    beta_potentials: object = None,
    observables: object = None,
) -> Plan:
    solver = sampling.solver
    fields = checked_fields(solver, beta, potentials, beta_potentials)
    moments, pairs = checked_times(solver, times), checked_pairing(solver, paired)
    further = checked_observables(solver.chain, observables)
    relaxation = Relaxation(History("relax", solver, fields, moments, further), pairs)
    arguments = solver.conserved.keywords(fields) | {"times": moments, "paired": pairs}
    arguments |= {"observables": observables} if further else {}

    def summarise(*samples: Samples) -> "xr.Dataset":
        result, _ = relaxation.averaged(*samples)
        warn_of_lost_trust(solver, moments, result["truncation_error"].values)
        return result

    targets = [*relaxation.own.names, "log_z"]
    return Plan("relax", sampling, arguments, relaxation.tasks, summarise, targets)
