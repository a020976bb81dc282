"""Exact answers for any of the drawn cases: by full diagonalisation, or from free fermions.

Each model gives the same three things for any fields: a state, what is measured in it, and the
state a time later. Nothing here uses the package.
"""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import expit

from tests.exact import ExactChain


class Solvable:
    """`densities` and `currents` are sparse matrices over (charge, site). Fields are β and −βμ."""

    names: list[str]

    def generator(self, fields):
        pairs = zip(np.ravel(fields), np.ravel(self.densities), strict=True)
        return sum(field * density for field, density in pairs).toarray()

    @cached_property
    def spectrum(self):
        return np.linalg.eigh(sum(self.densities[0]).toarray())

    def uniform(self, fields):
        return np.outer(fields, np.ones(self.sites))

    def history(self, fields, times):
        """Values over (time, density or current, charge, site), and log Z."""
        (state, log_z), (energies, modes) = self.gibbs(fields), self.spectrum
        state = modes.conj().T @ state @ modes
        turned = (modes * np.exp(-1j * energies * time) for time in times)
        return np.array([self.measured(u @ state @ u.conj().T) for u in turned]), log_z

    def at_first(self, fields):
        state, log_z = self.gibbs(fields)
        return self.measured(state), log_z

    def measured(self, state):
        values = [
            [[trace_with(operator, state) for operator in row] for row in kind]
            for kind in (self.densities, self.currents)
        ]
        return self.scale * np.array(values)

    def susceptibility(self, fields, nudge=1e-4):
        """−d(density)/d(field) per site, for uniform fields."""

        def densities(change):
            return self.at_first(self.uniform(fields + change))[0][0].mean(axis=1)

        steps = nudge * np.eye(len(fields))
        return np.array([densities(-step) - densities(step) for step in steps]).T / (2 * nudge)

    def entropy_production(self, fields, times):
        """Σ(t), from the local Gibbs states that have the same densities."""
        history, log_z = self.history(fields, [0, *times])
        first = np.sum(fields * history[0, 0]) + log_z
        found = []
        for densities in history[1:, 0]:
            fields, log_z = self._matched(fields, densities)
            found.append(np.sum(fields * densities) + log_z - first)
        return np.array(found)

    def _matched(self, fields, densities):
        """Newton's method, with each step cut back until the entropy falls."""

        def entropy(at):
            return np.sum(at * densities) + self.gibbs(at)[1]

        for _ in range(60):
            values = self.at_first(fields)[0]
            missing = (densities - values[0]).ravel()
            if np.abs(missing).max() < 1e-11:
                break
            nudges = 1e-6 * np.eye(fields.size).reshape(-1, *fields.shape)
            response = [
                (self.at_first(fields + n)[0][0] - values[0]).ravel() / 1e-6 for n in nudges
            ]
            step = np.linalg.lstsq(np.array(response).T, missing, 1e-8)[0].reshape(fields.shape)
            while entropy(fields + step) > entropy(fields) + 1e-12:
                step /= 2
            fields = fields + step
        return fields, self.gibbs(fields)[1]


def trace_with(operator, state):
    entries = operator.tocoo()
    return np.sum(entries.data * state[entries.col, entries.row]).real


def table_of(rows):
    table = np.empty((len(rows), len(rows[0])), object)
    for i, row in enumerate(rows):
        table[i] = row
    return table


class Diagonalised(Solvable):
    """Any short chain."""

    scale = 1

    def __init__(self, sites, terms, cyclic, site="spin-1/2", charges=None):
        self.sites, self.names = sites, ["energy", *(charges or {})]
        self.chain = exact = ExactChain(sites, terms, cyclic, site)
        further = [[exact.terms_at(q, n) for n in range(sites)] for q in (charges or {}).values()]
        self.densities = table_of([exact.densities, *further])
        self.currents = table_of([exact.currents_of(list(row)) for row in self.densities])

    def gibbs(self, fields):
        levels, states = np.linalg.eigh(self.generator(fields))
        weights = np.exp(levels[0] - levels)
        rho = states * (weights / weights.sum()) @ states.conj().T
        return rho, np.log(weights.sum()) - levels[0]

    def current_correlation(self, fields, times):
        """The energy current's correlation, less its part along the charges, and its integral."""
        rho, (energies, states) = self.gibbs(self.uniform(fields))[0], self.spectrum
        current, *charges = (sum(row).toarray() for row in (self.currents[0], *self.densities))

        def covariance(a, b):
            return (np.trace(rho @ a @ b) - np.trace(rho @ a) * np.trace(rho @ b)).real

        overlap = np.array([covariance(current, q) for q in charges])
        chi = [[covariance(p, q) for q in charges] for p in charges]
        constant = (
            np.trace(rho @ current).real ** 2 + overlap @ np.linalg.lstsq(chi, overlap, 1e-9)[0]
        )
        left, right = (states.conj().T @ each @ states for each in (current, current @ rho))
        weights, gaps = (left * right.T).real, energies[:, None] - energies
        correlation = [np.sum(weights * np.cos(gaps * t)) - constant for t in times]
        integral = [t * (np.sum(weights * np.sinc(gaps * t / np.pi)) - constant) for t in times]
        return np.array(correlation) / self.sites, np.array(integral) / self.sites


class Quadratic(Solvable):
    """Operators are matrices between modes, and so are their commutators."""

    def _with_currents(self, densities):
        self.densities, energies = table_of(densities), densities[0]
        self.currents = table_of(
            [
                [1j * (energies[n - 1] @ q - q @ energies[n - 1]) for n, q in enumerate(row)]
                for row in densities
            ]
        )


class Hopping(Quadratic):
    """h(n) = −t(n) c†(n) c(n+1) + h.c. + v(n) n(n), with the charge `particles`, at any length."""

    scale = 1

    def __init__(self, hopping, potential, cyclic):
        self.sites, self.names = len(hopping), ["energy", "particles"]
        energies, numbers = [], []
        for n in range(self.sites):
            hop = entry(self.sites, n, n + 1, -hopping[n] * (cyclic or n < self.sites - 1))
            numbers.append(entry(self.sites, n, n, 1))
            energies.append(hop + hop.T.conj() + potential[n] * numbers[-1])
        self._with_currents([energies, numbers])

    def gibbs(self, fields):
        levels, modes = np.linalg.eigh(self.generator(fields))
        return modes * expit(-levels) @ modes.conj().T, np.logaddexp(0, -levels).sum()


class DistantHopping(Hopping):
    """h(m) = Σ amplitudes[m, n] c†(m) c(n) + h.c. over n > m, on an open chain."""

    def __init__(self, amplitudes):
        self.sites, self.names = len(amplitudes), ["energy", "particles"]
        rows = (
            np.outer(unit, row) for unit, row in zip(np.eye(self.sites), amplitudes, strict=True)
        )
        own = np.array(
            [[row + row.conj().T for row in rows], list(map(np.diag, np.eye(self.sites)))]
        )
        later, whole = own[:, ::-1].cumsum(axis=1)[:, ::-1], own[0].sum(axis=0)
        self.densities, self.currents = (
            table_of([list(map(scipy.sparse.csr_array, row)) for row in each])
            for each in (own, 1j * (whole @ later - later @ whole))
        )


class TransverseIsing(Quadratic):
    """h(n) = j(n) Z Z + g(n) X on an open chain of any length, by Majorana fermions."""

    scale = -1 / 4

    def __init__(self, coupling, field):
        self.sites, self.names = len(coupling), ["energy"]
        size, energies = 2 * self.sites, []
        for n in range(self.sites):
            upper = entry(size, 2 * n, 2 * n + 1, 2j * field[n])
            upper += entry(size, 2 * n + 1, 2 * n + 2, 2j * coupling[n] * (n < self.sites - 1))
            energies.append(upper + upper.conj().T)
        self._with_currents([energies])

    def gibbs(self, fields):
        levels, modes = scipy.linalg.eigh(self.generator(fields))
        covariance = modes * np.tanh(levels / 2) @ modes.conj().T
        return covariance, np.logaddexp(levels / 2, -levels / 2).sum() / 2


def entry(size, row, column, value):
    return scipy.sparse.csr_array(([value], ([row], [column % size])), (size, size), complex)
