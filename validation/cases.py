"""Seeded runs of every kind that have exact answers, to hold the uncertainties against."""

from typing import NamedTuple

import numpy as np

import mpsltpq as lt
from mpsltpq.model.chain import system_of
from tests.exact import PAPER

from .exact_answers import Diagonalised, Hopping, Solvable, TransverseIsing

SPIN, PARTICLES = {"spin": {"Sz": 1}}, {"particles": {"n": 1}}
KINDS = ("ensemble", "mps", "ensemble", "mps", "dense")


class Case(NamedTuple):
    label: str
    chain: lt.Chain
    exact: Solvable
    size: float  # of h(n)
    fields: np.ndarray  # β and −βμ, over (charge, site)
    times: np.ndarray
    options: dict

    @property
    def potentials(self) -> dict:
        return {"beta_potentials": dict(zip(self.exact.names[1:], -self.fields[1:], strict=True))}


def drawn(seed: int, number: int, longest: int = 32, quick: bool = False) -> Case:
    """The methods take turns. Chains of over `longest` sites are not drawn."""
    rng, kind = np.random.default_rng([seed, number]), KINDS[number % len(KINDS)]
    free = longest > 16 and kind != "dense" and rng.random() < 0.45
    name, chain, exact = (_free_chain if free else _short_chain)(rng, longest)
    size = system_of(chain).energy.size
    # Couplings are scaled as the paper's are, so β = 10 is as cold for all.
    beta = np.exp(rng.uniform(np.log(0.1), np.log(10)))
    strength = np.exp(rng.uniform(np.log(1e-3), np.log(0.8)))
    fields = [beta * (1 + strength * _shape(rng, chain.sites))]
    if len(exact.names) > 1:
        mean, varies = rng.choice([0, rng.uniform(-1, 1)]), rng.random() < 0.6
        fields.append(mean + varies * strength * _shape(rng, chain.sites))
    last = rng.choice([1, 2, 4] if kind == "mps" else [1.5, 3, 6, 12]) / size
    times = np.linspace(0, last, rng.choice([4, 7, 10]))
    times = times[:4] if quick else times
    options = {"method": _method(rng, kind, chain), "workers": 1, "progress": False}
    if kind != "ensemble":
        options |= {"samples": int(rng.choice([8, 8, 16])), "seed": int(rng.integers(2**31))}
    label = (
        f"{number:3} {name} {'ring' if chain.cyclic else 'open'} {chain.sites}, beta {beta:.2g} "
        f"+- {strength:.1%}, to {times[-1]:.3g}, {options['method']!r}"
    )
    return Case(label, chain, exact, size, np.array(fields), times, options)


def _couplings(rng, sites, mean):
    disordered = rng.random() < 0.3
    return mean * (1 + disordered * rng.uniform(-0.4, 0.4, sites))


def _free_chain(rng, longest):
    sites = int(rng.integers(16, longest + 1))
    if rng.random() < 0.5:
        coupling, field = (
            _couplings(rng, sites, 0.3),
            _couplings(rng, sites, rng.uniform(0.15, 0.4)),
        )
        return (
            "ising",
            lt.Chain(sites, {"Z Z": coupling, "X": field}),
            TransverseIsing(coupling, field),
        )
    cyclic, hopping = bool(rng.random() < 0.5), _couplings(rng, sites, 0.5)
    potential = _couplings(rng, sites, rng.choice([0, 0.3]))
    terms = {"cdag c": -hopping, "c cdag": hopping, "n": potential}
    chain = lt.Chain(sites, terms, cyclic=cyclic, site="fermion", charges=PARTICLES)
    return "hopping", chain, Hopping(hopping, potential, cyclic)


def _short_chain(rng, longest):
    sites, cyclic = (
        int(rng.integers(min(6, longest), min(10, longest) + 1)),
        bool(rng.random() < 0.5),
    )
    name = rng.choice(
        ["paper", "mixed field", "xxz", "t-V", "spin 1", "j1-j2"],
        p=np.array([5, 4, 5, 3, 1, 1]) / 19,
    )
    site, charges, j = "spin-1/2", None, _couplings(rng, sites, 1)
    if name == "paper":
        terms = PAPER | {"Z Z": 0.2 * j}
    elif name == "mixed field":
        terms = {"Z Z": 0.25, "X": 0.35 * j, "Z": 0.22}
    elif name == "xxz":
        terms, charges = {"Sx Sx": j, "Sy Sy": j, "Sz Sz": rng.uniform(-0.5, 1.5)}, SPIN
    elif name == "t-V":
        terms = {"cdag c": -j / 2, "c cdag": j / 2, "n n": rng.uniform(0.2, 1)}
        site, charges = "fermion", PARTICLES
    elif name == "spin 1":
        sites, site, charges = 5, "spin-1", SPIN
        terms = {"Sx Sx": 0.4, "Sy Sy": 0.4, "Sz Sz": 0.4}
    else:
        terms = {f"S{a}{gap}S{a}": c for a in "xyz" for gap, c in ((" ", 1), (" I ", 0.4))}
        sites, charges = min(sites, 8), SPIN
    chain = lt.Chain(sites, terms, cyclic=cyclic, site=site, charges=charges)
    return name, chain, Diagonalised(sites, terms, cyclic, site, charges)


def _shape(rng, sites):
    return [
        lt.profiles.sine(sites, mean=0, amplitude=1),
        lt.profiles.step(sites, left=-1, right=1),
        lt.profiles.step(sites, left=1, right=-1, width=sites / 8),
        lt.profiles.bump(sites, background=0, height=1, width=sites / 8),
    ][rng.integers(4)]


def _method(rng, kind, chain):
    if kind == "dense":
        return lt.Dense()
    order = {"order": 2} if rng.random() < 0.1 else {}
    if kind == "mps":
        return lt.MPS(max_bond=int(rng.choice([8, 12, 16, 24, 32])), initial_bond=4, **order)
    is_wide = chain.site == "spin-1" or any(" I " in word for word in chain.terms)
    return lt.Ensemble(
        max_bond=int(rng.choice([40, 48] if is_wide else [16, 24, 32, 48, 64])), **order
    )
