"""Transport of several charges, and in an integrable chain.

python -m validation.transport
"""

import matplotlib.pyplot as plt
import numpy as np

import mpsltpq as lt
from mpsltpq.analysis.inputs import within_tolerance

from .report import check, kept, main, note, quoted, save_figure

BETA, BETA_MU = 0.2, 0.5


def spin_one(sites):
    """An anisotropic spin-1 chain, which is not integrable and conserves energy and spin."""
    terms = {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 1.5, "Sz*Sz": 1}
    return lt.Chain(sites, terms, cyclic=True, site="spin-1", charges={"spin": {"Sz": 1}})


def onsager():
    """The matrix is symmetric, and predicts the spin current that a gradient of β drives."""
    state, method = {"beta_potentials": {"spin": BETA_MU}}, lt.Ensemble(max_bond=128)
    kubo = kept(
        "onsager", lambda: lt.green_kubo(spin_one(96), BETA, np.arange(21), method=method, **state)
    )
    cross = [kubo.isel(charge=a, force=1 - a) for a in (0, 1)]
    gap = abs(cross[0]["plateau_onsager"] - cross[1]["plateau_onsager"]).item()
    check(
        gap < np.hypot(*(entry["plateau_onsager_error"] for entry in cross)),
        f"L(energy, spin) = {quoted(cross[0], 'plateau_onsager')} and "
        f"L(spin, energy) = {quoted(cross[1], 'plateau_onsager')}",
    )
    note(f"diagonal {np.diagonal(kubo['plateau_onsager']).round(3)}")

    beta, times = lt.profiles.sine(96, mean=BETA, amplitude=0.04), np.arange(0, 25, 2)
    run = kept("spin_driven", lambda: lt.relax(spin_one(96), beta, times, method=method, **state))
    grid = {"beta_potentials": {"spin": np.linspace(0.4, 0.6, 5)}, "method": method}
    eos = kept(
        "spin_one_eos", lambda: lt.equation_of_state(spin_one(12), np.linspace(0.1, 0.3, 5), **grid)
    )
    flow = lt.solve_hydrodynamics(run, eos, kubo)
    wave = np.cos(2 * np.pi * (np.arange(96) - 0.5) / 96)
    for name in ("spin_current", "current"):
        predicted, measured = (2 * flow[n].values @ wave / 96 for n in (name, f"quantum_{name}"))
        worst = np.abs(measured / predicted - 1)[times >= 10].max()
        check(
            worst < 0.1,
            f"{name}: amplitude {measured[-1]:.3g} at t = {times[-1]}, predicted "
            f"{predicted[-1]:.3g}; within {worst:.1%} from t = 10",
        )
    check(
        bool(within_tolerance(run).all()),
        f"truncation_error {run['truncation_error'][-1].item():.1e}",
    )
    lt.plot.hydrodynamics(flow, charge="spin", times=[10, 24])
    save_figure("spin_driven")


def drude():
    """The energy current of XXZ is conserved, with weight (1 + 2Δ²)/32 at β = 0."""
    for delta in (0.5, 1, 2):
        chain, exact = lt.models.xxz(64, delta=delta, cyclic=True), (1 + 2 * delta**2) / 32
        run = lt.green_kubo(chain, 0, [0, 12], smoothing=3, method=lt.Ensemble())
        energy = run.sel(charge="energy", force="energy")
        check(
            abs(energy["drude_weight"] / exact - 1) < 0.01,
            f"delta {delta}: {quoted(energy, 'drude_weight')}, exact {exact:.4g}",
        )


def moved_spin(delta, bond, times):
    """The spin that has crossed the middle of a chain of 128, for each unit of the step in βμ."""
    chain, method = lt.models.xxz(128, delta=delta), lt.Ensemble(max_bond=bond, companion=False)
    step = {"spin": lt.profiles.step(128, left=0.05, right=-0.05)}
    run = kept(
        f"xxz_step_{delta}_{bond}",
        lambda: lt.relax(chain, 0, times, beta_potentials=step, method=method),
    )
    right = run["spin"].values[:, 64:].sum(axis=1)
    return (right - right[0]) / 0.1


def exponents():
    """A weak spin step at β = 0 spreads as t, t^(2/3) and t^(1/2), fitted from t = 30 to 60."""
    times = np.arange(0, 61, 2)
    _, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
    for delta, expected, colour in (
        (0.5, 1, "#0072B2"),
        (1, 2 / 3, "#D55E00"),
        (2, 0.5, "#009E73"),
    ):
        curves = [moved_spin(delta, bond, times) for bond in (48, 72)]
        coarse, fine = (np.polyfit(np.log(times[15:]), np.log(c[15:]), 1)[0] for c in curves)
        check(
            abs(fine - expected) < 0.07,
            f"delta {delta}: exponent {fine:.3f} at bond 72 and {coarse:.3f} at 48",
        )
        label = f"Δ = {delta}: exponent {fine:.2f}"
        ax.loglog(times[1:], curves[1][1:], "o", markersize=3, color=colour, label=label)
        ax.loglog(times[5:], curves[1][-1] * (times[5:] / 60) ** expected, color=colour, lw=1)
    ax.set(xlabel="time t", ylabel="spin moved / step in βμ", title="lines: t, t^(2/3) and t^(1/2)")
    ax.set_xticks([2, 5, 10, 20, 50], labels=["2", "5", "10", "20", "50"])
    ax.minorticks_off()
    ax.legend()
    save_figure("xxz_exponents")


if __name__ == "__main__":
    main(onsager, drude, exponents)
