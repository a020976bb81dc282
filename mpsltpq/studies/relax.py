"""Relaxation of a temperature profile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

from ..arrays import Grid, Potentials
from ..model.chain import Chain, system_of
from ..model.protocols.baths import Bath, HeatBath
from ..model.protocols.drive import Drive
from ..records.text import relaxation_summary
from ..running.plan import Plan
from ..running.samples import Samples
from ..running.sampling import Options, checked_options
from .shared.door import study
from .shared.inputs import (
    Observables,
    Start,
    checked_observables,
    checked_pairing,
    checked_protocol,
    checked_times,
    method_for,
    protocol_settings,
    start_fields,
)
from .shared.relaxation import Relaxation

if TYPE_CHECKING:
    import xarray as xr


@study(main="energy", summary=relaxation_summary, plot="relaxation", converges=True)
def relax(
    chain: Chain,
    beta: Start,
    times: Grid,
    *,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
    quench: Chain | None = None,
    drive: Drive | None = None,
    baths: Sequence[Bath | HeatBath] | None = None,
    observables: Observables | None = None,
    paired: bool | None = None,
    **options: Unpack[Options],
) -> Plan:
    """Follow the energy, the chain's other charges and their currents from a local Gibbs state.

    Args:
        chain: The chain.
        beta: The inverse temperature at time 0: one number, or one for each site. Or a state to
            start from: one of `lt.states`, a quimb MPS, a dense vector, or what `prepare` returned.
        times: When to measure, in increasing order from 0 or later.
        potentials: The chemical potential μ of each named charge, as a number or a profile.
        beta_potentials: βμ in place of μ, which also serves at infinite temperature.
        quench: Another chain, which evolves and measures the state that `chain` has prepared.
        drive: A term that changes in time. The result gains `work` and `power` on each site.
        baths: Lindblad baths. The result gains `inflow`, which is what each puts in per unit time.
            With them the default method is `Ensemble`.
        observables: Further Hermitian operators to follow, each a name with a word or terms.
        paired: Run each random state again, as a twin whose true mean is known, and subtract the
            noise that this shows. The default is True for `MPS`, and False for `Dense`.
            `Ensemble` pairs only a weak profile: it runs it amplified, beside its mirror image.

    Returns:
        Dataset: `energy` and `current` over (time, site) and `log_z`, each with its `_error`; the
            same for each charge, as `spin` and `spin_current`, and for each observable;
            `truncation_error` and `trusted` over time; and the values of each sample.

    >>> import mpsltpq as lt
    >>> run = lt.relax(lt.models.dm_ising(8), 1.5, [0, 1], method=lt.Dense(), samples=4, seed=1)
    >>> run["energy"].dims
    ('time', 'site')
    """
    system = system_of(chain)
    evolving = checked_protocol(system, beta, times, quench, drive, baths)
    options["method"] = method_for(evolving.dynamics, options.get("method"))
    sampling = checked_options(chain, options, evolving=evolving)
    solver = sampling.solver
    fields = start_fields(system, evolving.dynamics.start, beta, potentials, beta_potentials)
    moments, pairs = checked_times(solver, times), checked_pairing(solver, paired)
    further = checked_observables(solver.system, observables)
    relaxation = Relaxation(sampling, fields, moments, pairs, further)
    arguments = system.conserved.keywords(fields) | {"times": moments, "paired": relaxation.paired}
    arguments |= protocol_settings(evolving, quench is not None)
    arguments |= {"observables": observables} if further else {}
    targets = [*relaxation.aims, *further, "log_z", *["work"] * (drive is not None)]

    def summarise(*samples: Samples) -> xr.Dataset:
        return relaxation.findings(*samples)[0].result()

    return Plan(sampling, arguments, relaxation.tasks, summarise, targets, relaxation.aims)
