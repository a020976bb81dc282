"""Thousands of drawn studies, in which the features meet, against exact answers.

python -m validation.combinations

COUNT and SEED in the environment choose other cases. `make test` runs a few of the same kind.
"""

import os
import re
from collections import Counter

import numpy as np
from joblib import Parallel, delayed

from tests.combinations.cases import drawn
from tests.combinations.outcomes import PASSES, ROUNDING, outcome

from .report import check, main, note

# The constants of the error estimates were chosen on the cases of seeds 1, 2, 5, 7 and 11.
SEED, COUNT = int(os.environ.get("SEED", 3)), int(os.environ.get("COUNT", 2000))


def combinations():
    """A value is within its uncertainty or withheld, or its case is refused by name."""
    cases = [drawn(SEED, number) for number in range(COUNT)]
    report(cases, Parallel(n_jobs=-1)(delayed(outcome)(case) for case in cases))


def report(cases, outcomes):
    counts = Counter(each.kind for each in outcomes)
    for case, each in zip(cases, outcomes, strict=True):
        if each.kind not in PASSES:
            note(f"{case}\n         {each.kind}: {each.detail}")
    refusals = Counter(re.sub(r"\d+", "N", e.detail) for e in outcomes if e.kind == "refused")
    for message, count in refusals.most_common():
        note(f"{count:4} refused: {message}")
    reached = Counter(way for each in outcomes for way in each.reached)
    note(", ".join(f"{way}: {count}" for way, count in reached.most_common()))
    check(set(counts) <= set(PASSES), ", ".join(f"{n} {kind}" for kind, n in counts.most_common()))
    check(counts["agrees"] > len(cases) / 2, "most agree, and are trusted throughout")
    _report_misleading(cases, outcomes)

    checks = [each for found in outcomes for each in found.checks]
    ratios = np.concatenate([_ratios(each, each.trusted) for each in checks])
    worst = max(each.shares[each.trusted].max(initial=0) for each in checks)
    given = np.concatenate([each.trusted[is_right(each).all(axis=1)] for each in checks])
    check(worst <= 0.1, f"trusted variables are up to {worst:.1%} of their signal off")
    check(
        np.mean(ratios <= 2) >= 0.95,
        f"twice the ± covers {np.mean(ratios <= 2):.1%} of trusted points",
    )
    check(given.mean() >= 0.85, f"{given.mean():.1%} of what is right within 3% is trusted")

    kept = np.concatenate([each.returned[is_right(each)] for each in checks])
    width = 1 / np.median(np.concatenate([_ratios(each, each.returned) for each in checks]))
    check(kept.mean() >= 0.95, f"{kept.mean():.1%} of the values right within 3% are returned")
    check(width <= 3, f"the median ± of a returned value is {width:.2f} times its true error")


def _report_misleading(cases, outcomes):
    """The cases that return a value off by both three times its ± and 2% of the signal."""
    pairs = zip(cases, outcomes, strict=True)
    found = [case for case, each in pairs if any(own.misleads.any() for own in each.checks)]
    for case in found:
        note(f"misleads: {case}")
    plain, all_plain = (sum(case.method is None for case in group) for group in (found, cases))
    check(not plain, f"{plain} of {all_plain} plain calls return a value that misleads")
    others = len(found) - plain
    check(others <= len(cases) / 1000, f"so do {others} of the {len(cases) - all_plain} others")


def is_right(each):
    """For a variable that has a signal. Sampling noise counts as error here."""
    return (each.errors <= 0.03 * each.signal) & (each.signal > 100 * ROUNDING)


def _ratios(each, places):
    errors, stated = each.errors[places], each.uncertainties[places]
    counted = (errors > ROUNDING) | (stated > ROUNDING)
    return errors[counted] / np.maximum(stated[counted], ROUNDING / 2)


if __name__ == "__main__":
    main(combinations)
