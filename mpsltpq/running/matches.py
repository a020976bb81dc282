"""Matching the densities of every time, which is slow enough to need a progress bar."""

from ..arrays import Array
from ..errors import warn_inaccurate
from ..methods.ensemble.matching import Match, Matcher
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
