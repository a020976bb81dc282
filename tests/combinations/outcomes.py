"""Running a drawn case as a user would, and judging what comes back."""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.special import ndtr, stdtrit

import mpsltpq as lt
from tests.combinations.answers import Z, answers, betas_of, transferred
from tests.combinations.cases import FORCED
from tests.exact import ExactChain, pair_matrix

PASSES = ("agrees", "not trusted", "refused")
# Errors below this are the exact answer's own.
ROUNDING = 1e-7
# A gap that its ± would give as seldom as this many standard deviations is a fault.
SIGMAS = 4


class Check(NamedTuple):
    """One variable against its exact answer, over (time or β, everything else)."""

    name: str
    errors: np.ndarray
    uncertainties: np.ndarray
    noise: np.ndarray  # the most that sampling could add to an error
    signal: float
    trusted: np.ndarray
    returned: np.ndarray = True  # false where a value is withheld, and its error is that of the raw

    @property
    def misleads(self):
        """Where a value is returned that is off by three times its ±, and by 2% of the signal."""
        least = max(0.02 * self.signal, 100 * ROUNDING)
        return self.returned & ~(self.errors <= np.maximum(3 * self.uncertainties, least))

    @property
    def shares(self):
        """The largest error beyond the noise, over the signal."""
        beyond = (self.errors - self.noise).max(axis=1)
        return beyond / self.signal if self.signal > 100 * ROUNDING else 0 * beyond

    @property
    def fault(self):
        beyond, stated = ((self.errors - self.noise).max(axis=1), self.uncertainties.max(axis=1))
        wrong = ~(beyond <= SIGMAS * stated + ROUNDING) | (self.shares > 0.1)
        for i in np.flatnonzero(wrong & self.trusted):
            sizes = f"± {stated[i]:.2g} and a signal of {self.signal:.2g}"
            return f"{self.name}[{i}] is {beyond[i]:.2g} off, with {sizes}"
        return ""


class Outcome(NamedTuple):
    kind: str  # one of `PASSES`, or "wrong" or "crashed"
    detail: str = ""
    checks: tuple = ()
    reached: frozenset = frozenset()  # the ways of working that the result says it took


def outcome(case):
    try:
        run = result(case)
    except lt.InputError as error:
        return Outcome("refused", str(error))
    except Exception as error:
        return Outcome("crashed", f"{type(error).__name__}: {error}")
    exact = answers(case)
    checks = tuple(_check(run, name, *answer) for name, answer in exact.items())
    faults = [each.fault for each in checks] + [_rewritten_fault(case, run, list(exact))]
    faults += ["there is more than one answer"] * bool(not exact and run["trusted"])
    kind = "wrong" if any(faults) else "agrees" if run["trusted"].all() else "not trusted"
    return Outcome(kind, next(filter(None, faults), ""), checks, _reached(run))


def result(case, scale=1, as_lists=False):
    """With all energies times `scale`, and every coupling written out if `as_lists`."""

    def written(terms, factor=scale):
        if isinstance(terms, str):
            return terms
        return {word: _coupling(c, factor, case.sites, as_lists) for word, c in terms.items()}

    geometry = {"cyclic": case.cyclic, "site": case.site, "charges": case.charges or None}
    gates = [{n: _gate(terms, case.site) for n, terms in own.items()} for own in case.layers]
    circuit = lt.Circuit(case.sites, gates, **geometry) if gates else None

    def chain(terms):
        return lt.Chain(case.sites, written(terms), **geometry)

    beta, times = case.fields[0] / scale, case.times / scale
    potentials = dict(zip(case.charges, -case.fields[1:], strict=True))
    means = {name: values.mean() for name, values in potentials.items()}
    baths = [lt.Bath(n, _jumps(rates, scale)) for n, rates in case.baths]
    keywords = {"observables": {name: written(own, 1) for name, own in case.observables.items()}}
    match case.study:
        case "relax":
            arguments = (_start(case) if case.start else beta), times
            keywords |= {"baths": baths or None, "quench": case.quench and chain(case.quench)}
            keywords |= {"correlators": case.correlators}
            keywords |= {"quench": circuit} if case.is_heated else {}
            keywords |= {} if case.start else {"beta_potentials": potentials}
            for terms, height, frequency in case.drive:
                shape = {"shape": "cosine", "height": height, "frequency": scale * frequency}
                if case.pulse:
                    centre, width = np.divide(case.pulse, scale)
                    shape = {"shape": "pulse", "height": height, "centre": centre, "width": width}
                keywords.setdefault("drive", []).append(lt.Drive(written(terms), shape))
        case "counting":
            arguments = (_start(case) if case.start else beta), times, next(iter(case.charges))
            keywords = {"cut": case.cut, "z": Z, "distribution": case.distribution}
            keywords |= {"baths": baths} | ({} if case.start else {"beta_potentials": potentials})
        case "correlations":
            *pair, origin = case.operators
            arguments = beta, times, *(written(each, 1) for each in pair)
            keywords = {"origin": origin, "beta_potentials": potentials}
        case "green_kubo":
            arguments, keywords = (beta[0], times), {"beta_potentials": means}
        case "transport":
            arguments, keywords = (beta[0],), {"beta_potentials": means, "time_limit": 1e-3}
        case "equation_of_state":
            arguments, keywords = (betas_of(case),), {"beta_potentials": means}
        case "thermodynamics":
            arguments, keywords = (1 / betas_of(case),), {"beta_potentials": means}
        case "steady_state":
            arguments = (baths,)
        case "entropy_production":
            arguments, keywords = (beta, times), {"beta_potentials": potentials}
        case "fluctuation_theorem":
            arguments = beta, beta.mean(), times[-1], Z
            keywords = {"beta_potentials": potentials, "final_beta_potentials": means}
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", lt.AccuracyWarning)
        for target, value in (each for name in case.forced for each in FORCED[name].items()):
            stack.enter_context(patch(target, value))
        options = case.options | {"method": case.method, "workers": 1, "progress": False}
        first = circuit if circuit and not case.is_heated else chain(case.terms)
        run = getattr(lt, case.study)(first, *arguments, **keywords, **options)
    return run.reindex(transferred=transferred(case), fill_value=0) if case.distribution else run


def _jumps(rates, scale):
    if not any(" + " in words for words in rates):
        return {word: scale * rate for word, rate in rates.items()}
    return [
        {"terms": dict.fromkeys(w.split(" + "), 1), "rate": scale * r} for w, r in rates.items()
    ]


def _gate(terms, site):
    span = len(next(iter(terms)).split())
    return ExactChain(span, terms, site=site).propagator(1)


def _coupling(pattern, factor, sites, as_list):
    if isinstance(pattern, dict) and (as_list or "pairs" in pattern):
        return {"pairs": factor * pair_matrix(pattern, sites)}
    if isinstance(pattern, dict):
        return pattern | {"strength": factor * pattern["strength"]}
    pattern = factor * pattern
    if as_list or len(pattern) == sites:
        return np.resize(pattern, sites).tolist()
    return pattern.item() if len(pattern) == 1 else {"repeat": pattern.tolist()}


def _start(case):
    kind, given = case.start
    if kind != "wave":
        return lt.states.product(given) if kind in ("product", "vectors") else given
    from quimb.tensor import MatrixProductState  # slow to import

    tensors = np.zeros((case.sites, 2, 2, 2), complex)  # whether it lies further left; the site
    tensors[:, 0, 0, 0], tensors[:, 1, 1, 0], tensors[:, 0, 1, 1] = 1, 1, given
    return MatrixProductState([tensors[0, 0], *tensors[1:-1], tensors[-1, :, 1]], shape="lrp")


def _trusted(run, name):
    return np.ravel(run.get(f"{name}_trusted", run["trusted"]))


def _check(run, name, exact, signal):
    """The noise is by Student's t, since an error bar from a few samples may be small by chance."""
    trusted, raw = _trusted(run, name), run.get(f"{name}_raw", run[name])
    errors, stated, bars = (
        np.abs(np.asarray(each)).reshape(len(trusted), -1)
        for each in (raw - exact, run[f"{name}_uncertainty"], run[f"{name}_error"])
    )
    returned = np.reshape(run[name].notnull().values, errors.shape)
    typical = np.sqrt(np.mean(bars**2, axis=1, keepdims=True))
    freedom = max(run.attrs.get("effective_samples", 2) - 1, 1)
    noise = stdtrit(freedom, ndtr(SIGMAS)) * np.maximum(bars, typical)
    return Check(name, errors, stated, noise, float(signal), trusted, returned)


def _rewritten_fault(case, run, names):
    """What needs no exact answer: the same study, asked for in another way, gives the same."""
    if not case.rewritten:
        return ""
    try:
        other = _rewritten(case)
    except lt.InputError as error:  # blocks may not serve
        return "" if case.rewritten == "blocks" else f"rewritten, it is refused: {error}"
    for name in names:
        own, theirs = (r.get(f"{name}_raw", r[name]).values for r in (run, other))
        theirs = theirs / _scale_of(case, name)
        if case.rewritten == "lists":
            if not np.allclose(own, theirs, rtol=0, atol=1e-9):
                return f"{name} differs when its couplings are lists"
            continue
        first, second = _check(run, name, theirs, 0), _check(other, name, 0, 0)
        stated, noise = (
            a + b / _scale_of(case, name) for a, b in zip(first[2:4], second[2:4], strict=True)
        )
        if fault := Check(
            name, first.errors, stated, noise, 0, first.trusted & second.trusted
        ).fault:
            return f"against the study rewritten, {fault}"
    return ""


def _rewritten(case):
    if case.rewritten == "turn":
        return result(_turned(case)).roll(site=-1)
    if case.rewritten == "blocks":
        method = replace(case.method, symmetric=not case.method.symmetric)
        return result(replace(case, method=method))
    return result(case, _scale_of(case, "energy"), case.rewritten == "lists")


def _scale_of(case, name):
    """The factor that H times 10 gives a variable."""
    powers = {"energy": 1, "work": 1, "current": 2}
    power = powers.get(name, int(name.endswith("_current")))
    if name == "correlation":
        power = sum(powers.get(each, 0) for each in case.operators[:2] if isinstance(each, str))
    return 10**power if case.rewritten == "scale" else 1


def _turned(case):
    """The ring with everything moved on by one site."""

    def moved(terms):
        if not isinstance(terms, dict):
            return terms
        return {word: np.roll(np.resize(c, case.sites), 1) for word, c in terms.items()}

    changes = {"terms": moved(case.terms), "quench": moved(case.quench)}
    changes["fields"] = np.roll(case.fields, 1, axis=1)
    changes["baths"] = [([(n + 1) % case.sites for n in own], jumps) for own, jumps in case.baths]
    changes["observables"] = {name: moved(own) for name, own in case.observables.items()}
    changes["drive"] = [(moved(terms), *rest) for terms, *rest in case.drive]
    if case.operators:
        *pair, origin = case.operators
        changes["operators"] = *map(moved, pair), (origin + 1) % case.sites
    if case.start and case.start[0] != "vector":
        changes["start"] = case.start[0], np.roll(case.start[1], 1, axis=0)
    elif case.start:
        # The last site moves to the front. Its fermions pass an even number of others, as the
        # state is odd, or there is an even number of them.
        last = round(len(case.start[1]) ** (1 / case.sites))
        changes["start"] = "vector", case.start[1].reshape(-1, last).T.ravel()
    return replace(case, **changes)


def _reached(run):
    attrs = run.attrs
    taken = {
        "blocks": "symmetry" in attrs,
        "windows": attrs.get("weight_window", np.inf) < run.sizes.get("site", 0),
        "meeting halfway": attrs.get("evolution") == "from both ends",
        "amplification": "amplification" in attrs,
    }
    return frozenset([f"{attrs['layout']} layout", *(name for name in taken if taken[name])])
