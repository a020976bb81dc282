"""How well a result's uncertainty and its `trusted` hold against the exact answer."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

import mpsltpq as lt
from mpsltpq.uncertainty.variables import computed, trust_of
from tests.exact import ExactChain

from .exact_correlations import by_diagonalisation
from .exact_protocols import bath_jumps, master_equation, means

# Errors below this are the exact answer's own rounding.
ROUNDING = 1e-11
# A gap that sampling noise gives as seldom as this many standard deviations is an error.
SIGMAS = 4


class Score(NamedTuple):
    label: str
    ratios: np.ndarray  # true error over stated uncertainty, at every point
    worst_trusted: float  # the largest error beyond noise at a trusted time, over the signal
    trusted: int  # times
    deserving: int  # times up to the first at which that error passes a tenth of the signal
    trusted_ratios: np.ndarray
    trust_if_right: np.ndarray  # of each variable and time that is within 3% of its signal

    @property
    def covered(self) -> float:
        return float(np.mean(self.ratios <= 2))


def scored(label, run, exact, signals) -> Score:
    """`exact` and `signals` are by variable. A signal of 0 is none."""
    ratios, shares = [], [np.zeros(run["trusted"].size)]
    worst_trusted, trusted_ratios, trust_if_right = 0.0, [], [np.zeros(0, bool)]
    for name, expected in exact.items():
        error = np.abs(computed(run, name).values - expected)  # withheld values count too
        stated = run[f"{name}_uncertainty"].values
        counted = (error > ROUNDING) | (stated > ROUNDING)
        ratios.append(np.nan_to_num(error[counted] / stated[counted], nan=np.inf))
        own = np.ravel(trust_of(run, name))
        trusted_ratios.append(ratios[-1][np.repeat(own, error.size // own.size)[counted.ravel()]])
        if signals.get(name, 0) > 100 * ROUNDING:
            beyond = error - _noise(run, name)
            shares.append(beyond.reshape(len(shares[0]), -1).max(axis=1) / signals[name])
            worst_trusted = max(worst_trusted, shares[-1][own].max(initial=0))
            is_right = error.reshape(own.size, -1).max(axis=1) <= 0.03 * signals[name]
            trust_if_right.append(own[is_right])
    worst, trusted = np.max(shares, axis=0), np.ravel(run["trusted"])
    deserving = np.logical_and.accumulate(worst <= 0.1) if "time" in run.dims else worst <= 0.1
    return Score(
        label,
        np.concatenate(ratios),
        worst_trusted,
        int((trusted & deserving).sum()),
        int(deserving.sum()),
        np.concatenate(trusted_ratios),
        np.concatenate(trust_if_right),
    )


def _noise(run, name):
    """By Student's t, since an error bar from a few samples may be small by chance."""
    errors = run[f"{name}_error"]
    typical = (errors**2).mean("site") ** 0.5 if "site" in errors.dims else errors
    freedom = max(run.sizes.get("sample", 2) - 1, 1)
    return stdtrit(freedom, ndtr(SIGMAS)) * np.maximum(errors, typical).values


def exact_profiles(case):
    """The densities and currents of a relaxation by name, and their signals."""
    names = case.exact.names
    history, _ = case.exact.history(case.fields, case.times)
    level = case.exact.at_first(case.exact.uniform(case.fields.mean(axis=1)))[0][0]
    exact, signals = {}, {}
    for row, name in enumerate(names):
        current = f"{name}_current" if row else "current"
        exact[name], exact[current] = history[:, 0, row], history[:, 1, row]
        signals[name] = np.abs(exact[name] - level[row]).max()
        signals[current] = np.abs(exact[current]).max()
    return exact, signals


def relax(case, **options):
    run = lt.relax(
        case.chain, case.fields[0], case.times, **case.potentials, **case.options | options
    )
    return run, scored(case.label, run, *exact_profiles(case))


def entropy_production(case):
    run = lt.entropy_production(
        case.chain, case.fields[0], case.times, **case.potentials, **case.options
    )
    exact = {"entropy_production": case.exact.entropy_production(case.fields, case.times)}
    return run, scored(case.label, run, exact, {n: np.abs(v).max() for n, v in exact.items()})


def _uniform(case):
    fields = case.fields.mean(axis=1)
    return fields, {"beta_potentials": dict(zip(case.exact.names[1:], -fields[1:], strict=True))}


def equation_of_state(case):
    (fields, potentials), model = _uniform(case), case.exact
    betas = fields[0] * np.array([0.25, 0.5, 1, 1.5])
    run = lt.equation_of_state(case.chain, betas, **potentials, **case.options)
    rows = []
    for point in (np.r_[beta, fields[1:]] for beta in betas):
        values, log_z = model.at_first(model.uniform(point))
        densities = values[0].mean(axis=1)
        rows.append(
            dict(zip(model.names, densities, strict=True))
            | {
                "site_energy": values[0, 0],
                "log_z": log_z,
                "entropy": point @ densities + log_z / model.sites,
                "heat_capacity": point @ model.susceptibility(point) @ point,
            }
        )
    exact = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    signals = {name: np.abs(exact[name]).max() for name in ("energy", "entropy", "heat_capacity")}
    return run, scored(case.label, run, exact, signals)


def green_kubo(case):
    fields, potentials = _uniform(case)
    run = lt.green_kubo(case.chain, fields[0], case.times, **potentials, **case.options)
    correlation, integral = case.exact.current_correlation(fields, case.times)
    exact = {"correlation": correlation, "conductivity": fields[0] ** 2 * integral}
    return run, scored(case.label, run, exact, {n: np.abs(v).max() for n, v in exact.items()})


_PAIRS = {
    "spin-1/2": [("Sz", "Sz"), ("S+", "S-"), ("Sx Sx", "Sz Sz")],
    "spin-1": [("Sz", "Sz"), ("Sx", "Sx")],
    "fermion": [("c", "cdag"), ("n", "n"), ("cdag c", "c cdag")],
}


def correlations(case, number):
    """For a chain that is diagonalised. The pairs of operators take turns."""
    exact, pairs = case.exact.chain, [*_PAIRS[case.chain.site], ("current",) * 2, ("energy",) * 2]
    (a, b), origin = pairs[number // 5 % len(pairs)], case.chain.sites // 2

    def everywhere(name):
        named = {"energy": exact.densities, "current": exact.currents}
        return named.get(name) or [exact.word(name, n) for n in range(exact.sites)]

    beta, job = case.fields[0], (case.times, everywhere(a), everywhere(b)[origin])
    run = lt.correlations(case.chain, beta, case.times, a, b, **case.potentials, **case.options)
    potential = exact.weighted(beta) - case.exact.generator(case.fields)
    answer = by_diagonalisation(exact, beta, *job, potential)
    signals = {"correlation": np.abs(answer).max()}
    return run, scored(f"{case.label}, {a}, {b}", run, {"correlation": answer}, signals)


_PUSHES = {
    "spin-1/2": ("Sx", "S-", "Sz"),
    "spin-1": ("Sz*Sz", "Sx", "Sz"),
    "fermion": ("n", "c", "n"),
}


def protocol(case, number):
    """For a chain that is diagonalised. A quench, a drive, baths and a Néel state take turns."""
    chain, exact, beta, size = case.chain, case.exact.chain, case.fields[0], case.size
    (pushed, lowering, dephasing), kind = _PUSHES[chain.site], number // 5 % 4
    rho, arguments, drive, jumps = case.exact.gibbs(case.fields)[0], dict(case.potentials), None, []
    if kind in (0, 3):
        terms = chain.terms | {pushed: size * np.cos(np.arange(chain.sites))}
        arguments["quench"] = lt.Chain(chain.sites, terms, cyclic=chain.cyclic, site=chain.site)
        exact = ExactChain(chain.sites, terms, chain.cyclic, chain.site)
    if kind == 1:
        shape = np.linspace(-1, 1, chain.sites)
        drive = (
            sum(s * exact.word(pushed, n) for n, s in enumerate(shape)),
            lambda t: size * np.sin(3 * size * t),
        )
        arguments["drive"] = lt.Drive({pushed: shape}, drive[1])
    if kind == 2:
        listed = [(range(0, chain.sites, 2), {dephasing: size})]
        if not isinstance(case.options["method"], lt.MPS) and not (
            chain.cyclic and chain.site == "fermion"
        ):
            listed.append(([1], {lowering: size}))
        arguments["baths"] = [lt.Bath(*each) for each in listed]
        jumps = [jump for each in listed for jump in bath_jumps(exact, *each)]
    if kind == 3:
        beta, states = lt.states.neel(chain.sites), round(len(rho) ** (1 / chain.sites))
        index = np.ravel_multi_index(beta.levels, [states] * chain.sites, "wrap")
        rho, arguments = np.diag(np.eye(len(rho))[index]), {"quench": arguments["quench"]}
    run = lt.relax(chain, beta, case.times, **arguments, **case.options)
    later = master_equation(exact, rho, case.times, drive, jumps)
    answer = {"energy": means(exact.densities, later), "current": means(exact.currents, later)}
    signals = {name: np.abs(values - values[0]).max() for name, values in answer.items()}
    label = f"{case.label}, {('quench', 'drive', 'baths', 'Néel')[kind]}"
    return run, scored(label, run, answer, signals)


class Tally(NamedTuple):
    covered: float
    least_covered: float
    stated_over_true: float  # the median
    worst_trusted: float
    trust_given: float  # as a share of the times that deserved it
    trusted_covered: float
    right_and_trusted: float  # as a share of the variables and times that are right within 3%


def tally(scores) -> Tally:
    ratios = np.concatenate([score.ratios for score in scores])
    right = np.concatenate([score.trust_if_right for score in scores])
    return Tally(
        float(np.mean(ratios <= 2)),
        min(score.covered for score in scores),
        float(1 / np.median(ratios)),
        max(score.worst_trusted for score in scores),
        sum(score.trusted for score in scores) / sum(score.deserving for score in scores),
        float(np.mean(np.concatenate([score.trusted_ratios for score in scores]) <= 2)),
        right.sum() / max(len(right), 1),
    )
