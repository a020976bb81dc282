"""Matched profiles of measured energies, with their errors."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import warn_inaccurate
from ..methods.matching import Match, Matcher
from .jackknife import Estimate, combine
from .progress import progress_bar


def matches(matcher: Matcher, energies: Array, progress: bool | None) -> list[Match | None]:
    """One match for each time, along the first axis."""
    found = []
    with progress_bar("matching", len(energies), progress) as advance:
        for profile in energies:
            found.append(matcher.match(profile))
            advance(1)
    if failures := sum(match is None for match in found):
        warn_inaccurate(
            f"At {failures} of {len(found)} times no local Gibbs state has the measured energies, "
            "so those values are NaN. The energies may be too noisy: raise samples."
        )
    return found


def matched_profile(found: Sequence[Match | None], energy: Estimate, active: Array) -> Estimate:
    """β over (time, site). Replicas follow the linear response, and NaN marks what has no match."""

    def profile(match: Match | None, change: Array) -> Array:
        if match is None:
            return np.full(len(change), np.nan)
        return np.where(active, match.beta + match.inverse_response @ change, np.nan)

    return combine(lambda e: np.array(list(map(profile, found, e - energy.value))), energy)
