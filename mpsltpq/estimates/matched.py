"""The fields that match measured densities, with their errors."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..methods.ensemble.matching import Match, Matcher
from .jackknife import Estimate, combine


def with_gibbs_errors(densities: Estimate, matcher: Matcher) -> Estimate:
    """An error of the local Gibbs states acts on a match as the opposite one in these would."""
    return densities.shifted({part: -s.densities for part, s in matcher.gibbs.shifts.items()})


def matched_fields(found: Sequence[Match | None], densities: Estimate, active: Array) -> Estimate:
    """Over (time, charge, site). Replicas follow the linear response. NaN marks no match."""

    def fields(match: Match | None, change: Array) -> Array:
        if match is None:
            return np.full(change.shape, np.nan)
        return np.where(active, match.fields + match.shift(change), np.nan)

    return combine(lambda c: np.array(list(map(fields, found, c - densities.value))), densities)


def temperature_of(beta: Estimate) -> Estimate:
    """Its errors are those of β to first order, so that they stay finite where β is near 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        linear = combine(lambda own: 1 / beta.value - (own - beta.value) / beta.value**2, beta)
        return linear._replace(value=1 / beta.value)
