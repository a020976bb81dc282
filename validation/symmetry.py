"""The averages and error bars of random states that have definite charges.

python -m validation.symmetry
"""

import numpy as np

import mpsltpq as lt

from .report import check, main


def coverage():
    """A step in β and βμ, with local weights and pairing, against Ensemble. 12 seeds of 16."""
    for chain, stop in ((lt.models.xxz(32, delta=0.7), 2), (lt.models.t_v(28, cyclic=True), 1)):
        [charge] = chain.charges
        step = lt.profiles.step(chain.sites, left=0.4, right=1)
        job = {"times": [0, stop], "beta_potentials": {charge: step - 0.7}}
        exact = lt.relax(chain, step, method=lt.Ensemble(), **job)
        method = lt.MPS(max_bond=32, initial_bond=8, symmetric=True)
        runs = [lt.relax(chain, step, method=method, samples=16, seed=n, **job) for n in range(12)]
        for name in ("energy", "current", charge, f"{charge}_current"):
            gaps = np.array([run[name] - exact[name] for run in runs])
            margins = np.array([run[f"{name}_uncertainty"] for run in runs]) + 1e-12
            covered = np.mean(np.abs(gaps) < 2 * margins)
            pooled = gaps.mean(axis=0) / np.sqrt(np.mean(margins**2, axis=0) / len(runs))
            rms = np.sqrt(np.mean(pooled**2))
            check(
                covered > 0.9 and rms < 1.5,
                f"{name}: {covered:.1%} within two uncertainties; the mean of all seeds is "
                f"{rms:.2f} of its own off, rms",
            )


if __name__ == "__main__":
    main(coverage)
