"""A quick share of the drawn studies. `validation/combinations.py` runs thousands."""

from collections import Counter

from tests.combinations.cases import STUDIES, drawn
from tests.combinations.outcomes import PASSES, outcome

# Seed 0 serves nothing else. These are all of its first cases that are small, none left out.
CASES = [drawn(0, number, longest=16) for number in range(58)]
CASES = [case for case in CASES if case.is_small]


def test_each_drawn_study_agrees_or_is_not_trusted_or_is_refused():
    outcomes = [outcome(case) for case in CASES]
    pairs = zip(CASES, outcomes, strict=True)
    assert [f"{case}: {each.detail}" for case, each in pairs if each.kind not in PASSES] == []
    assert Counter(each.kind for each in outcomes)["agrees"] > 0.7 * len(CASES)
    reached = set().union(*(each.reached for each in outcomes))
    assert reached >= {"open layout", "folded layout", "loop layout", "dense layout", "blocks"}


def test_every_study_and_feature_is_drawn():
    cases = [drawn(0, number) for number in range(300)]
    assert {case.study for case in cases} == {*STUDIES, "transport", "counting"}
    for feature in ("start", "quench", "drive", "baths", "observables", "rewritten", "forced"):
        assert any(getattr(case, feature) for case in cases), feature
    for feature in ("is_long_range", "layers", "is_heated"):
        assert any(getattr(case, feature) for case in cases), feature
    assert any(len(case.drive) > 1 for case in cases)
