"""Exact answers for quenches, drives and baths: QuTiP's master equation, and the closed equations
of the XX chain. This shares no code with the package.
"""

import numpy as np
import qutip
import scipy.sparse
import scipy.sparse.linalg
from scipy.integrate import solve_ivp


def master_equation(exact, rho, times, drive=None, jumps=(), marks=()):
    """The density matrices. `drive` is a matrix and a function, which may jump at `marks`."""
    if not (drive or jumps):  # an exact method is better than the integrator
        return [u @ rho @ u.conj().T for u in map(exact.propagator, times)]

    def operator(matrix):
        return qutip.Qobj(scipy.sparse.csr_matrix(matrix))

    hamiltonian = [operator(sum(exact.densities))]
    hamiltonian += [[operator(drive[0]), lambda t: drive[1](t)]] if drive else []
    stops = np.union1d([0, *marks], times)
    options = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6, "method": "dop853", "max_step": 0.1}
    solved = qutip.mesolve(
        qutip.QobjEvo(hamiltonian),
        qutip.Qobj(rho),
        stops,
        list(map(operator, jumps)),
        options=options,
    )
    return [solved.states[i].full() for i in np.searchsorted(stops, times)]


def means(operators, states) -> np.ndarray:
    """Over (state, operator)."""
    return np.array([[op.multiply(rho.T).sum().real for op in operators] for rho in states])


def inflow(jumps, operator):
    """The operator whose mean is what these jumps add to `operator` per unit time."""
    terms = ((j.conj().T, j) for j in jumps)
    return sum(b @ operator @ j - (b @ j @ operator + operator @ b @ j) / 2 for b, j in terms)


def bath_jumps(exact, sites, rates):
    return [rate**0.5 * exact.word(word, n) for n in sites for word, rate in rates.items()]


class DephasedXX:
    """The open XX chain, with S+ and S− jumps at these rates on each site, and Sz jumps on all.

    G(m, n) = ⟨c†(n) c(m)⟩ obeys dG/dt = −i[h, G] − ½{gain + loss, G} + gain − γ (G − diag G).
    """

    def __init__(self, gain, loss, dephasing):
        self.sites = sites = len(gain)
        half = scipy.sparse.diags([0.5, 0.5], [-1, 1], shape=(sites, sites))
        left = -1j * half - scipy.sparse.diags(np.add(gain, loss) / 2)
        unit = scipy.sparse.identity(sites)
        self.flow = scipy.sparse.csc_array(
            scipy.sparse.kron(left, unit)
            + scipy.sparse.kron(unit, left.conj())
            - scipy.sparse.diags(dephasing * (1 - np.eye(sites)).ravel())
        )
        self.source = np.diag(gain).ravel().astype(complex)

    def history(self, filling, times):
        """Sz and its current over (time, site), from sites with these fillings and no hopping."""
        first = np.diag(filling).ravel().astype(complex)
        job = lambda t, g: self.flow @ g + self.source  # noqa: E731
        solved = solve_ivp(job, (0, times[-1]), first, t_eval=times, rtol=1e-9, atol=1e-12)
        return np.stack([self._read(each) for each in solved.y.T], axis=1)

    def steady(self):
        return self._read(scipy.sparse.linalg.spsolve(self.flow, -self.source))

    def _read(self, flat):
        g = flat.reshape(self.sites, -1)
        return np.array([g.diagonal().real - 0.5, np.r_[0, g.diagonal(1).imag]])
