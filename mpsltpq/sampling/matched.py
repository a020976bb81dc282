"""The fields that match measured densities, with their errors."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import warn_inaccurate
from ..methods.matching import Match, Matcher
from .jackknife import Estimate, combine
from .progress import progress_bar


def matches(matcher: Matcher, densities: Array, progress: bool | None) -> list[Match | None]:
    """One match for each time, along the first axis."""
    found = []
    with progress_bar("matching", len(densities), progress) as advance:
        for profile in densities:
            found.append(matcher.match(profile))
            advance(1)
    if failures := sum(match is None for match in found):
        warn_inaccurate(
            f"At {failures} of {len(found)} times no local Gibbs state has the measured densities, "
            "so those values are NaN. They may be too noisy: raise samples."
        )
    return found


def matched_fields(found: Sequence[Match | None], densities: Estimate, active: Array) -> Estimate:
    """Over (time, charge, site). Replicas follow the linear response. NaN marks no match."""

    def fields(match: Match | None, change: Array) -> Array:
        if match is None:
            return np.full(change.shape, np.nan)
        return np.where(active, match.fields + match.shift(change), np.nan)

    return combine(lambda c: np.array(list(map(fields, found, c - densities.value))), densities)
