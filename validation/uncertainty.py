"""Uncertainties, `trusted` and `accuracy=` against exact answers, on seeded runs of every kind.

python -m validation.uncertainty [PART ...]
"""

import os
import time
import warnings

import numpy as np
from joblib import Parallel, delayed

import mpsltpq as lt
from mpsltpq.files.study_file import plan_study
from mpsltpq.records.attributes import settings_of
from mpsltpq.running.loop import execute

from . import coverage
from .cases import drawn
from .exact_answers import TransverseIsing
from .exact_correlations import by_wick
from .report import ISING, check, main, note

# The constants of the error estimates were chosen on the runs of seed 1.
SEED = int(os.environ.get("SEED", 2))


def _quietly(work, number):
    warnings.simplefilter("ignore", lt.AccuracyWarning)
    try:
        return work(number)
    except (lt.NumericalError, lt.InputError) as error:  # a refusal, and so no wrong curve
        return f"{number:3} {error}"


def _in_parallel(work, numbers):
    found = Parallel(n_jobs=-1)(delayed(_quietly)(work, number) for number in numbers)
    for refusal in (each for each in found if isinstance(each, str)):
        note(refusal)
    return [each for each in found if not isinstance(each, str)]


def _report(scores):
    for score in scores:
        if score.covered < 0.85 or score.worst_trusted > 0.07:
            note(
                f"{score.label}: covered {score.covered:.0%}, trusted {score.worst_trusted:.1%} off"
            )
    for kind in ("Ensemble", "MPS", "Dense"):
        own = coverage.tally([score for score in scores if kind in score.label])
        note(
            f"{kind}: covered {own.covered:.1%}, stated over true {own.stated_over_true:.2f}, "
            f"trust given {own.trust_given:.0%}"
        )
    found = coverage.tally(scores)
    check(
        found.worst_trusted <= 0.1,
        f"{len(scores)} runs: what is trusted is up to {found.worst_trusted:.1%} of its signal off",
    )
    check(found.covered >= 0.95, f"twice the uncertainty covers {found.covered:.1%} of all points")
    check(found.least_covered >= 0.75, f"and at least {found.least_covered:.0%} in every run")
    check(
        found.stated_over_true < 3,
        f"the median of stated over true error is {found.stated_over_true:.2f}",
    )
    check(found.trusted_covered >= 0.95, f"it covers {found.trusted_covered:.1%} of trusted points")
    given, count = found.right_and_trusted, sum(len(score.trust_if_right) for score in scores)
    check(given >= 0.85, f"{given:.1%} of {count} that are right within 3% are trusted")
    note(f"{found.trust_given:.0%} of the times that deserved trust have it")


def relax():
    """200 runs, on short chains and on free fermions."""
    _report(_in_parallel(lambda n: coverage.relax(drawn(SEED, n))[1], range(200)))


def equation_of_state():
    """24 runs."""
    _report(_in_parallel(lambda n: coverage.equation_of_state(drawn(SEED, n))[1], range(200, 224)))


def green_kubo():
    """24 runs, on short chains."""
    _report(
        _in_parallel(lambda n: coverage.green_kubo(drawn(SEED, n, longest=9))[1], range(300, 324))
    )


def entropy_production():
    """24 runs, on short chains."""
    _report(
        _in_parallel(
            lambda n: coverage.entropy_production(drawn(SEED, n, longest=8))[1], range(400, 424)
        )
    )


def _on_a_long_chain(number):
    """XX chains, on which `Ensemble` evolves from both ends and `MPS` has local weights."""
    rng = np.random.default_rng([SEED, number])
    sites, (kind, a, b) = 32, [("green", "c", "cdag"), ("density", "n", "n")][number // 2 % 2]
    beta = lt.profiles.step(sites, left=rng.uniform(0.1, 2), right=rng.uniform(1, 4))
    times, bond = np.linspace(0, 2 if number % 2 else 6, 7), int(rng.choice([16, 24, 32]))
    method = lt.MPS(max_bond=bond, initial_bond=4) if number % 2 else lt.Ensemble(max_bond=bond)
    options = {"samples": 12, "seed": number} if number % 2 else {}
    chain = lt.Chain(sites, {"cdag c": 0.5, "c cdag": -0.5}, site="fermion")
    run = lt.correlations(chain, beta, times, a, b, method=method, workers=1, **options)
    answer = by_wick(0.5, beta, times, sites // 2)[kind]
    signals = {"correlation": np.abs(answer).max()}
    return coverage.scored(
        f"{number} xx, {kind}, {method!r}", run, {"correlation": answer}, signals
    )


def _correlations(number):
    if number >= 535:
        return _on_a_long_chain(number)
    return coverage.correlations(drawn(SEED, number, longest=9), number)[1]


def correlations():
    """35 runs on short chains, and 8 on long ones."""
    _report(_in_parallel(_correlations, range(500, 543)))


def protocols():
    """40 runs on short chains, with a quench, a drive, baths or a Néel state."""
    _report(
        _in_parallel(lambda n: coverage.protocol(drawn(SEED, n, longest=7), n)[1], range(600, 640))
    )


def weak_profile():
    """A profile of 0.13% on 32 Ising sites, with `Ensemble` at bond 32."""
    beta, times = lt.profiles.sine(32, mean=1.5, amplitude=0.002), np.arange(0, 13, 3)
    exact = TransverseIsing([0.25] * 32, [0.25] * 32).history(beta[None], times)[0][:, 1, 0]
    run = lt.relax(lt.Chain(32, ISING), beta, times, method=lt.Ensemble(max_bond=32))
    off = np.abs(run["current"].values - exact).max() / np.abs(exact).max()
    check(off < 0.01, f"the current is within {off:.3%} of its peak")


def _searched(number, accuracy):
    case, began = drawn(SEED, number), time.process_time()
    options = {"method": None, "accuracy": accuracy, "time_limit": 600, "seed": 1, "workers": 1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = lt.relax(case.chain, case.fields[0], case.times, **case.potentials, **options)
    searching, began = time.process_time() - began, time.process_time()
    again = execute(plan_study(settings_of(run), None, workers=1))
    cost = searching / (time.process_time() - began)
    assert np.allclose(again["current"], run["current"], rtol=0, atol=1e-12)
    exact, signals = coverage.exact_profiles(case)
    moving = [name for name in exact if signals[name] > 100 * coverage.ROUNDING]
    off = max(np.abs(run[name].values - exact[name]).max() / signals[name] for name in moving)
    warned = any("is not reached" in str(each.message) for each in caught)
    line = f"{case.label.split(', to ')[0]}: {run.attrs['method']}, {searching:.0f} s"
    return line, run.attrs["accuracy_reached"], off, warned, cost


def accuracy():
    """20 of the runs of `relax`, with the method left open."""
    for wanted in (0.01, 0.002):
        found = _in_parallel(lambda n, wanted=wanted: _searched(n, wanted), range(20))
        for line, stated, off, _, cost in found:
            note(f"{line}, stated {stated:.2g}, largest true error {off:.2g}, cost {cost:.1f}")
        _, stated, off, warned, cost = map(np.array, zip(*found, strict=True))
        reached = stated <= wanted
        check(reached.sum() >= 19, f"accuracy={wanted} is reached in {reached.sum()} of 20")
        check(all(warned == ~reached), "a warning says where it is not")
        note(
            f"the largest true error is within it in {np.sum(off <= wanted)}, "
            f"and within twice it in {np.sum(off <= 2 * wanted)}"
        )
        check(np.median(cost) < 3, f"the median cost is {np.median(cost):.2f} runs")


if __name__ == "__main__":
    main(
        relax,
        equation_of_state,
        green_kubo,
        entropy_production,
        correlations,
        protocols,
        weak_profile,
        accuracy,
    )
