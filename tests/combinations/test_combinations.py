"""A quick share of the drawn studies. `validation/combinations.py` runs thousands."""

from collections import Counter

import pytest

from tests.combinations.cases import HARDSHIPS, STUDIES, drawn
from tests.combinations.outcomes import PASSES, outcome

# Seed 0 serves nothing else. These are all of its first cases that are small, none left out.
CASES = [drawn(0, number, longest=16) for number in range(58)]
CASES = [case for case in CASES if case.is_small]


def passed(cases):
    outcomes = [outcome(case) for case in cases]
    pairs = zip(cases, outcomes, strict=True)
    assert [f"{case}: {each.detail}" for case, each in pairs if each.kind not in PASSES] == []
    assert Counter(each.kind for each in outcomes)["agrees"] > 0.7 * len(cases)
    return outcomes


def test_the_first_drawn_studies_agree_or_are_not_trusted_or_are_refused():
    passed(CASES[:4])


@pytest.mark.slow
def test_so_do_the_others_which_reach_every_layout():
    reached = set().union(*(each.reached for each in passed(CASES[4:])))
    assert reached >= {"open layout", "folded layout", "loop layout", "dense layout", "blocks"}


def test_every_study_and_feature_is_drawn():
    cases = [drawn(0, number) for number in range(300)]
    assert {case.study for case in cases} == {*STUDIES, "transport", "counting", "thermodynamics"}
    for feature in ("start", "quench", "drive", "baths", "observables", "rewritten", "forced"):
        assert any(getattr(case, feature) for case in cases), feature
    for feature in ("is_long_range", "layers", "is_heated", "correlators", "distribution"):
        assert any(getattr(case, feature) for case in cases), feature
    assert any(case.baths and case.layers for case in cases)
    assert any(case.baths and case.study == "counting" for case in cases)
    assert any(len(case.drive) > 1 for case in cases)
    drawn_features = set().union(*(case.features for case in cases))
    assert drawn_features >= {"MPS", "Dense", "Ensemble", "Exact", *HARDSHIPS}
    kinds = {drawn(0, number).stiffness for number in range(1000)}
    assert kinds >= {"pulse", "commuting", "field"}
    assert {case.study for case in cases if case.method is None} >= {"relax", "correlations"}
