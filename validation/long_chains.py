"""The paper's physics on rings up to 256 sites.

python -m validation.long_chains
"""

import numpy as np

import mpsltpq as lt
from mpsltpq.analysis.inputs import within_tolerance

from .report import check, kept, main, note, paper_beta, quoted, save_figure, sine_amplitude


def ring(sites):
    return lt.models.dm_ising(sites, cyclic=True)


def table():
    betas = np.linspace(1, 2, 21)
    return kept("eos", lambda: lt.equation_of_state(ring(24), betas, method=lt.Ensemble()))


def correlated(beta, bond=128, stop=60):
    method = lt.Ensemble(max_bond=bond)
    return kept(
        f"green_kubo_{beta}_{bond}",
        lambda: lt.green_kubo(ring(256), beta, np.arange(stop + 1), method=method),
    )


def fourier():
    """Fourier's coefficient fitted from t = 20 to 50, at bonds 48 and 72, against Green–Kubo."""
    kubo = correlated(1.5)["plateau_conductivity"].item()
    for sites in (32, 64, 128, 256):
        fits = []
        for bond in (48, 72):
            method = lt.Ensemble(max_bond=bond, companion=False)
            run = kept(
                f"relax_{sites}_{bond}",
                lambda n=sites, m=method: lt.relax(
                    ring(n), paper_beta(n), np.arange(0, 51, 2), method=m
                ),
            )
            fits.append(lt.fourier_conductivity(run, table(), start=20))
        coarse, fine = (fit["conductivity"].item() for fit in fits)
        check(
            abs(fine / kubo - 1) < 0.1 and abs(coarse / fine - 1) < 0.05,
            f"ring of {sites}: kappa {fine:.4f} +- {fits[1]['conductivity_error'].item():.4f}, "
            f"{fine / kubo - 1:+.1%} from Green–Kubo; bond 48 differs by {coarse / fine - 1:+.1%}",
        )


def heat_equation():
    """The ring of 64 to t = 400, against the heat equation with the Green–Kubo conductivities."""
    times = np.arange(0, 401, 20)
    run = kept(
        "relax_64_long", lambda: lt.relax(ring(64), paper_beta(64), times, method=lt.Ensemble())
    )
    heat = lt.solve_hydrodynamics(run, table(), [correlated(beta) for beta in (1, 1.5, 2)])
    gap = (abs(heat["energy"] - run["energy"]).max() / sine_amplitude(run["energy"])[0]).item()
    last = run["time"][within_tolerance(run)].values[-1]
    check(
        gap < 0.05,
        f"every site is within {gap:.1%} of the first amplitude; in tolerance to t = {last}",
    )
    lt.plot.hydrodynamics(heat)
    save_figure("heat_equation")


def entropy():
    """Entropy production on the ring of 128, against the integral of L (∇β)²."""
    times, method = np.arange(0, 101, 10), lt.Ensemble(max_bond=48)
    run = kept(
        "entropy_128",
        lambda: lt.entropy_production(ring(128), paper_beta(128), times, method=method),
    )
    produced = run["entropy_production"].values
    check(
        produced[0] > -1e-5 and np.all(np.diff(produced) > 0), f"it only grows: {produced.round(5)}"
    )
    beta = run["matched_beta"].values
    rate = (
        correlated(1.5)["plateau_conductivity"].item()
        / 1.5**2
        * np.sum((beta - np.roll(beta, 1, 1)) ** 2, 1)
    )
    expected = np.trapezoid(rate, times)
    check(
        abs(produced[-1] / expected - 1) < 0.1, f"hydrodynamics expects {expected:.5f} at t = 100"
    )
    lt.plot.entropy_production(run)
    save_figure("entropy_128")


def fluctuation_theorem():
    """The theorem with MPS on the ring of 64, for the profile 1.5 + 0.5 sin(8πn/N)."""
    chain, beta = ring(64), np.tile(lt.profiles.sine(16, mean=1.5, amplitude=0.5), 4)
    method = lt.MPS(max_bond=48, initial_bond=4)
    for time in (2, 4, 6):
        exact = kept(
            f"entropy_64_{time}",
            lambda t=time: lt.entropy_production(chain, beta, [t], method=lt.Ensemble(max_bond=32)),
        ).isel(time=0)
        run = kept(
            f"theorem_64_{time}",
            lambda t=time, final=exact["matched_beta"]: lt.fluctuation_theorem(
                chain, beta, final, t, [0, 1], method=method, samples=8, seed=1
            ),
        )
        sigmas = abs(run["forward"] - run["backward"]) / np.hypot(
            run["forward_error"], run["backward_error"]
        )
        slopes = [f"{way}_entropy_production" for way in ("forward", "backward")]
        off = [
            abs(run[name] - exact["entropy_production"]) / run[f"{name}_error"] for name in slopes
        ]
        check(
            bool(sigmas.max() < 4 and max(off) < 4) or not run["trusted"],
            f"t = {time}, {'' if run['trusted'] else 'not '}trusted: G_F and G_B differ by "
            f"{sigmas.max():.1f} sigma at most; slopes {quoted(run, slopes[0])} and "
            f"{quoted(run, slopes[1])}, and Ensemble gives {exact['entropy_production']:.4f}",
        )
        note(f"truncation_error {run['truncation_error']:.1e}")


if __name__ == "__main__":
    main(fourier, heat_equation, entropy, fluctuation_theorem)
