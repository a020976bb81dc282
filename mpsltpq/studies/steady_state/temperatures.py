"""The local temperatures and potentials of a steady state."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, warn_inaccurate
from ...estimates.jackknife import Estimate, combine
from ...estimates.matched import matched_fields, temperature_of, with_gibbs_errors
from ...estimates.variables import with_error
from ...methods.ensemble.matching import Matcher
from ...methods.protocol import Solver
from ...model.system import System


def temperature_variables(
    system: System, solver: Solver, densities: Estimate, guess: Array, signal: float, bulk: Array
) -> dict[str, Any]:
    """From the local Gibbs state that has these densities, which are over (charge, site)."""
    conserved, fields = system.conserved, _matched(system, solver, densities, guess, signal)
    variables: dict[str, Any] = {}
    for row, name in enumerate(conserved.field_names):
        own = combine(lambda f, row=row: (-1 if row else 1) * f[row] + 0, fields)
        variables |= with_error(f"local_{name}", ("site",), own, sampled=False)
    with np.errstate(divide="ignore", invalid="ignore"):
        temperature = temperature_of(combine(lambda f: f[0], fields))
        variables |= with_error("temperature", ("site",), temperature, sampled=False)
    mean = combine(lambda f: np.asarray(f[0, bulk].mean()), fields)
    return variables | with_error("bulk_beta", (), mean, sampled=False)


def _matched(
    system: System, solver: Solver, densities: Estimate, guess: Array, signal: float
) -> Estimate:
    densities, match = combine(lambda c: c[None], densities), None
    try:
        matcher = Matcher(system.conserved, guess, solver.allowed_error, signal)
        densities, match = with_gibbs_errors(densities, matcher), matcher.match(densities.value[0])
    except InputError:  # the chain is too long for matching, which must not cost the result
        pass
    if match is None:
        warn_inaccurate(
            "No local Gibbs state was found that has the steady densities, so the temperatures are "
            "NaN. A bath may hold its sites too far from equilibrium."
        )
    return combine(lambda f: f[0], matched_fields([match], densities, system.conserved.active))
