"""`Ensemble` on chains with more than two states in a cell.

python -m validation.wide_cells
"""

import numpy as np

import mpsltpq as lt

from .report import check, main, note


def relaxed(chain, times, method, **options):
    beta = lt.profiles.step(chain.sites, left=0.3, right=0.6)
    return lt.relax(chain, beta, times, method=method, **options)


def late_trust():
    """What is trusted at late times, against 32 dense vectors."""
    for chain, bond, last in (
        (lt.models.hubbard(8), 192, 12),
        (lt.models.ladder(16), 96, 30),
        (lt.models.spin_one_heisenberg(10), 128, 15),
    ):
        times = np.linspace(0, last, 11)
        run = relaxed(chain, times, lt.Ensemble(max_bond=bond))
        exact = relaxed(chain, times, lt.Dense(), samples=32, seed=1, paired=True)
        note(f"{chain.sites} sites of {chain.site}, at bond {bond}")
        for name in ("energy", "current", "particles", "particles_current"):
            if name in run:
                trusted, signal = run[f"{name}_trusted"], run.attrs[f"signal_{name}"]
                gaps = abs(run[name] - exact[name])[trusted]
                margins = np.hypot(run[f"{name}_uncertainty"], exact[f"{name}_error"])[trusted]
                worst, covered = (
                    gaps.max().item() / signal,
                    np.mean(gaps.values <= 2 * margins.values + 1e-12),
                )
                check(
                    worst < 0.1 and covered > 0.9,
                    f"{name}: trusted to {times[trusted][-1]:g}, and within {worst:.1%} of its "
                    f"signal, with noise of {exact[f'{name}_error'].max().item() / signal:.1%}; "
                    f"twice the uncertainty covers {covered:.0%}",
                )


def blocks():
    """The error of the current in blocks over that with dense tensors, from a far larger bond."""
    for chain, times, bonds, largest in (
        (lt.models.j1_j2(12), np.arange(7), (24, 32, 40, 48, 56, 64), 256),
        (lt.models.hubbard(6), np.linspace(0, 2.4, 9), (64, 72, 80, 96), 384),
    ):

        def current(bond, symmetric, job=(chain, times)):
            method = lt.Ensemble(max_bond=bond, symmetric=symmetric, companion=False)
            return relaxed(*job, method)["current"].values.ravel()

        best = current(largest, True)
        gaps = np.array([[current(bond, form) - best for bond in bonds] for form in (True, False)])
        largest_ratios = np.divide(*np.abs(gaps).max(axis=2))
        ratios = np.divide(*np.linalg.norm(gaps, axis=2))
        check(
            np.log(ratios).mean() < 0.1,
            f"at bonds {bonds}: {ratios.round(2)} in rms, "
            f"and {largest_ratios.round(2)} at the worst point",
        )


if __name__ == "__main__":
    main(late_trust, blocks)
