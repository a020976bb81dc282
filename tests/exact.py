"""Full diagonalisation, written without the package, and published right answers."""

from functools import cached_property, reduce

import numpy as np
import scipy.sparse

PAPER = {"Z Z": 0.2, "Z X": 0.2, "X Z": -0.2, "X": 0.2, "Z": -0.2}
ISING = {"Z Z": 0.25, "X": 0.25}
PAPER_TOLERANCE = 0.002 * np.sqrt(0.2)

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
SPIN_HALF = PAULI | {f"S{axis.lower()}": PAULI[axis] / 2 for axis in "XYZ"}
SPIN_HALF |= {"S+": np.array([[0, 1], [0, 0]]), "S-": np.array([[0, 0], [1, 0]])}
SPIN_ONE = {
    "I": np.eye(3),
    "Sx": np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / np.sqrt(2),
    "Sy": np.array([[0, -1j, 0], [1j, 0, -1j], [0, 1j, 0]]) / np.sqrt(2),
    "Sz": np.diag([1, 0, -1]),
}

BOSON = {
    "I": np.eye(3),
    "b": np.diag([1, 2**0.5], 1),
    "bdag": np.diag([1, 2**0.5], -1),
    "n": np.diag([0, 1, 2]),
}
SITES = {"spin-1/2": SPIN_HALF, "spin-1": SPIN_ONE, "fermion": {"I": np.eye(2)}, "boson-2": BOSON}

# The paper's chain and profile on 10 sites, by full diagonalisation, at times 0, 5 and 20:
# h(0), h(2), h(7), h(9), J(1), J(5).
TABLE_TIMES, TABLE_SITES, TABLE_BONDS = [0, 5, 20], [0, 2, 7, 9], [1, 5]
TABLE_LOG_Z = {True: 8.744834819, False: 8.669236128}
TABLE = {
    True: np.array([
        [-0.207603553, -0.222791002, -0.190213366, -0.197140318, 0, 0],
        [-0.207198105, -0.214496795, -0.199274620, -0.202300709, 0.000648909, -0.000661224],
        [-0.207006850, -0.208720124, -0.205285918, -0.205928992, 0.000545031, -0.000541297],
    ]),
    False: np.array([
        [-0.231729513, -0.221693179, -0.187594816, -0.088445783, 0, 0],
        [-0.239115199, -0.214027260, -0.195797331, -0.084122710, -0.000020240, -0.000660751],
        [-0.241006155, -0.210807615, -0.197254436, -0.086908883, 0.000159212, -0.000549844],
    ]),
}  # fmt: skip


def table_entries(run, suffix=""):
    energy, current = run[f"energy{suffix}"].values, run[f"current{suffix}"].values
    return np.hstack([energy[:, TABLE_SITES], current[:, TABLE_BONDS]])


def paper_beta(sites):
    return 1.5 + 0.2 * np.sin(2 * np.pi * np.arange(sites) / sites)


def annihilator(mode, modes):
    """In the occupation basis, with a sign for each occupied mode before it."""
    bit = 1 << (modes - 1 - mode)
    filled = [state for state in range(2**modes) if state & bit]
    signs = [(-1) ** (state // (2 * bit)).bit_count() for state in filled]
    emptied = [state - bit for state in filled]
    return scipy.sparse.csr_array((signs, (emptied, filled)), shape=(2**modes,) * 2, dtype=complex)


def pair_matrix(coupling, sites):
    """The upper triangle of a power law, or of a matrix of pairs."""
    if "pairs" in coupling:
        return np.triu(coupling["pairs"], 1)
    reach = min(coupling.get("range", sites), sites)
    by_distance = (np.eye(sites, k=r) / r ** coupling["power"] for r in range(1, reach + 1))
    return coupling["strength"] * sum(by_distance)


class ExactChain:
    def __init__(self, sites, terms, cyclic=False, site="spin-1/2"):
        self.sites, self.cyclic, self.site = sites, cyclic, site
        spans = (sites if isinstance(c, dict) else len(word.split()) for word, c in terms.items())
        self.span = max(spans)
        self.densities = [self.terms_at(terms, n) for n in range(sites)]
        self.currents = self.currents_of(self.densities)

    def currents_of(self, densities):
        """Σ i[h(a), q(b)] over a < n ≤ b."""
        currents = [0 * q for q in densities]
        for a, h in enumerate(self.densities):
            for b in range(a + 1, a + self.span if self.cyclic else min(a + self.span, self.sites)):
                q = densities[b % self.sites]
                for n in range(a + 1, b + 1):
                    currents[n % self.sites] = currents[n % self.sites] + 1j * (h @ q - q @ h)
        return currents

    def operator(self, name, n):
        if "fermion" in self.site and name != "I":
            kind, _, spin = name.partition("_")
            flavours = 1 if self.site == "fermion" else 2
            c = annihilator(flavours * n + (spin == "down"), flavours * self.sites)
            return {"c": c, "cdag": c.T, "n": c.T @ c}[kind]
        matrix = np.eye(4) if self.site == "spinful-fermion" else SITES[self.site][name]
        before, after = (scipy.sparse.identity(len(matrix) ** k) for k in (n, self.sites - 1 - n))
        return scipy.sparse.csr_array(
            reduce(scipy.sparse.kron, [before, matrix, after]), dtype=complex
        )

    def word(self, word, start):
        factors = [
            self.operator(name, (start + offset) % self.sites)
            for offset, letter in enumerate(word.split())
            for name in letter.split("*")
        ]
        fits = self.cyclic or start + len(word.split()) <= self.sites
        return fits * reduce(lambda a, b: a @ b, factors)

    def terms_at(self, terms, n):
        return sum(self._term_at(word, coupling, n) for word, coupling in terms.items())

    def _term_at(self, word, coupling, m):
        if not isinstance(coupling, dict):
            return np.resize(coupling, self.sites)[m] * self.word(word, m)
        row, (first, second) = pair_matrix(coupling, self.sites)[m], word.split()
        later = sum(row[n] * self.word(second, n) for n in range(self.sites))
        return self.word(first, m) @ later

    def weighted(self, beta):
        weights = np.broadcast_to(beta, self.sites)
        matrix = sum(b * h for b, h in zip(weights, self.densities, strict=True)).toarray()
        return matrix if matrix.imag.any() else matrix.real

    @cached_property
    def spectrum(self):
        return np.linalg.eigh(self.weighted(1))

    def propagator(self, time):
        energies, states = self.spectrum
        return states * np.exp(-1j * energies * time) @ states.conj().T

    def exp_k(self, beta, power):
        values, vectors = np.linalg.eigh(self.weighted(beta))
        return vectors * np.exp(power * values) @ vectors.conj().T

    def gibbs(self, beta, time=0):
        """The local Gibbs density matrix at a later time, and log Z."""
        rho, u = self.exp_k(beta, -1), self.propagator(time)
        return u @ rho @ u.conj().T / np.trace(rho), np.log(np.trace(rho).real)

    def profiles(self, state):
        """Energies and currents of a density matrix or a unit vector."""
        rho = state if state.ndim == 2 else np.outer(state, state.conj())
        values = [op.multiply(rho.T).sum().real for op in self.densities + self.currents]
        return np.reshape(values, (2, -1))

    def history(self, beta, times):
        """Energies and currents, each over (time, site)."""
        return np.stack([self.profiles(self.gibbs(beta, time)[0]) for time in times], axis=1)


def random_terms(rng, sites, site="spin-1/2"):
    """Hermitian on-site and neighbour terms, some of them disordered."""
    letters = ["X", "Y", "Z"] if site == "spin-1/2" else ["Sx", "Sy", "Sz", "Sz*Sz"]
    words = [" ".join(rng.choice(letters, span)) for span in (1, 1, 2, 2, 2)]
    return {word: rng.normal(size=sites if rng.random() < 0.5 else None) / 2 for word in words}
