"""From local energies to local temperatures."""

import numpy as np
import xarray as xr

from ..arrays import Array
from ..checks import flag
from ..errors import InputError, warn_inaccurate
from ..methods.matching import Matcher
from ..model.chain import Chain
from ..sampling.jackknife import Estimate, combine
from ..sampling.matched import matched_profile, matches
from ..sampling.record import derived_attributes
from ..sampling.variables import estimate_of, is_sampled
from .energy_table import EnergyTable
from .inputs import PROFILE, chain_of_run


def local_temperature(
    run: xr.Dataset, eos: xr.Dataset | None = None, *, exact: bool = False
) -> xr.Dataset:
    """Add `local_beta` and `temperature` over (time, site) to a run, each with its `_error`.

    Args:
        run: A result of `relax` or `coarse_grain`.
        eos: A result of `equation_of_state` for the same chain. Each site's own equilibrium
            energy is inverted. An energy outside the table gives NaN and a warning.
        exact: In place of `eos`, find the profile whose local Gibbs state has the measured
            energies. This is slower, and right however steep the profile.
    """
    chain = chain_of_run(run)
    if flag("exact", exact) == (eos is not None):
        raise InputError("Give either eos, a result of equation_of_state, or exact=True.")
    energy = estimate_of(run, "energy")
    if eos is None:
        beta, table_error = _matched(run, chain, energy), np.zeros(())
    else:
        beta, table_error = _from_table(run, chain, energy, eos)
    error = np.hypot(beta.error if is_sampled(run) else 0 * beta.value, table_error)
    with np.errstate(divide="ignore", invalid="ignore"):
        variables = {
            "local_beta": (PROFILE, beta.value),
            "local_beta_error": (PROFILE, error),
            "temperature": (PROFILE, 1 / beta.value),
            "temperature_error": (PROFILE, error / beta.value**2),
        }
    result = run.assign(variables)
    if is_sampled(run):
        result["local_beta_replicas"] = (("sample", *PROFILE), beta.replicas)
    return result.assign_attrs(derived_attributes("local_temperature", run, eos=eos, exact=exact))


def _from_table(
    run: xr.Dataset, chain: Chain, energy: Estimate, eos: xr.Dataset
) -> tuple[Estimate, Array]:
    table = EnergyTable(eos, chain, run["beta"].values, run.attrs.get("smearing_width", 0))
    beta = table.beta(energy.value)
    if (missing := np.isnan(beta)).any():
        warn_inaccurate(
            f"{missing.sum()} of {beta.size} energies have no temperature, and give NaN. The first "
            f"is on site {np.argwhere(missing)[0, 1]}. They lie outside the table (β from "
            f"{table.betas[0]:g} to {table.betas[-1]:g}), or where it does not fall with β. "
            "Widen betas, or make the run and the table less noisy."
        )
    slope = table.slope(beta)
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = combine(lambda e: beta + (e - energy.value) / slope, energy)
        return Estimate(beta, estimate.replicas), table.error(beta) / np.abs(slope)


def _matched(run: xr.Dataset, chain: Chain, energy: Estimate) -> Estimate:
    if run.attrs.get("smearing_width") and not (chain.cyclic and chain._is_uniform):
        raise InputError(
            "Smearing mixes sites whose equilibrium energies differ, so exact matching would be "
            "wrong on this chain. Match the run before smearing it, or give eos."
        )
    matcher = Matcher(chain._conserved, run["beta"].values, run.attrs["allowed_error"])
    return matched_profile(matches(matcher, energy.value, None), energy, matcher.active)
