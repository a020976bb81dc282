"""Redraw every numerical figure of arXiv:2106.12777, and check the paper's statements.

python -m validation.paper [--quick]

Solid lines are dense vectors, as in the paper. Dashed lines are Ensemble, and dots are MPS.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import mpsltpq as lt
from mpsltpq.analysis.coarse_grain import smeared, width_for

from .paper_data import PaperRuns
from .report import check, main, note, quoted, save_figure, sine_amplitude

RUNS = PaperRuns(quick="--quick" in sys.argv)
STYLES = {
    "dense": {"linestyle": "-", "label": "Dense"},
    "ensemble": {"linestyle": "--", "color": "k", "linewidth": 1, "label": "Ensemble"},
    "mps": {"linestyle": "", "marker": "o", "markersize": 3, "color": "C3", "label": "MPS"},
}
BETAS = (1.3, 1.5, 1.7)


def axes(count):
    return plt.subplots(1, count, figsize=(4 * count, 3.4), layout="constrained", squeeze=False)[1][
        0
    ]


def draw(ax, run, name, along, method, **labels):
    run = run.isel({along: run["trusted"].values}) if method == "mps" else run
    ax.plot(run[along], run[name], **STYLES[method])
    ax.set(**labels)


def fluid(method):
    """The paper's analysis: smear with 1/σ² = 5, average over τ = 10, and invert the energy."""
    smooth = lt.coarse_grain(RUNS.relaxation(method), concentration=5, duration=10)
    return lt.fourier_conductivity(smooth, RUNS.equation_of_state(method), start=0)


def late_conductivity(beta):
    """The paper's estimate: the mean of the smoothed integral from t = 100 to 200."""
    return (
        RUNS.green_kubo("dense", beta)["smoothed_conductivity"]
        .sel(time=slice(100, 200))
        .mean()
        .item()
    )


def equilibrium():
    """The smearing kernel and the equation of state."""
    kernel_ax, eos_ax = axes(2)
    for concentration in (1, 5, 20):
        kernel = smeared(
            np.eye(RUNS.sites)[RUNS.sites // 2], width_for(concentration, RUNS.sites), True
        )
        kernel_ax.plot(
            np.arange(RUNS.sites) - RUNS.sites // 2, kernel, "o-", label=f"1/σ² = {concentration}"
        )
    kernel_ax.set(xlabel="distance n", ylabel="weight w(n)")
    for method in STYLES:
        draw(
            eos_ax,
            RUNS.equation_of_state(method),
            "energy",
            "beta",
            method,
            xlabel="β",
            ylabel="energy per site",
        )
    kernel_ax.legend(), eos_ax.legend()
    save_figure("paper_equilibrium")
    gap = (
        abs(
            RUNS.equation_of_state("dense")["energy"] - RUNS.equation_of_state("ensemble")["energy"]
        )
        .max()
        .item()
    )
    check(gap < 2 ** (-RUNS.sites / 2), f"Dense and Ensemble energies differ by {gap:.1e} at most")


def relaxation():
    """Energy, temperature and current against site and time."""
    run = fluid("dense")
    drawn = axes(3)
    lt.plot.local_temperature(run, axes=drawn[1:])
    for method in STYLES:
        raw = RUNS.relaxation(method)
        raw["amplitude"] = ("time", sine_amplitude(raw["energy"]))
        draw(
            drawn[0],
            raw,
            "amplitude",
            "time",
            method,
            xlabel="time t",
            ylabel="amplitude of the energy's sine",
        )
    drawn[0].legend()
    save_figure("paper_relaxation")
    for method in ("dense", "ensemble"):
        raw = RUNS.relaxation(method)["energy"]
        left = sine_amplitude(raw.sel(time=100)) / sine_amplitude(raw[0])
        check(abs(left) < 0.12, f"{method}: {left:.1%} of the profile is left at t = 100")


def fourier():
    """The gradient, the current and their ratio on the first five sites."""
    drawn = axes(3)
    labels = {"temperature_gradient": "∇T(n)", "current": "J(n)", "local_conductivity": "κ Fourier"}
    for ax, (name, label) in zip(drawn, labels.items(), strict=True):
        for method in ("dense", "ensemble"):
            run = fluid(method)
            for n in range(5):
                ax.plot(
                    run["time"],
                    run[name][:, n],
                    STYLES[method]["linestyle"],
                    color=f"C{n}",
                    label=f"n = {n}" if method == "dense" else None,
                )
        ax.set(xlabel="time t", ylabel=label)
    drawn[0].legend(fontsize="small")
    drawn[2].set_ylim(0, 0.12)
    save_figure("paper_fourier")
    for method in ("dense", "ensemble"):
        note(f"{method}: Fourier's coefficient is {quoted(fluid(method), 'conductivity')}")


def green_kubo():
    """The Green–Kubo integral, its dependence on β, and Fourier's coefficient beside it."""
    integral_ax, beta_ax, both_ax = axes(3)
    for method in STYLES:
        run = RUNS.green_kubo(method, 1.5)
        name = "conductivity" if method == "mps" else "smoothed_conductivity"
        integral_ax.plot(run["time"], run["conductivity"], color="0.8", linewidth=0.7, zorder=0)
        draw(
            integral_ax,
            run,
            name,
            "time",
            method,
            xlabel="time t",
            ylabel="Green–Kubo integral at β = 1.5",
        )
    late = [late_conductivity(beta) for beta in BETAS]
    infinite = [RUNS.green_kubo("ensemble", beta)["plateau_conductivity"].item() for beta in BETAS]
    beta_ax.plot(BETAS, late, "o-", label=f"Dense, ring of {RUNS.sites}, t = 100 to 200")
    beta_ax.plot(BETAS, infinite, "k--s", label="Ensemble, infinite chain")
    beta_ax.set(xlabel="β", ylabel="κ", ylim=(0, 1.2 * max(late)))
    run = fluid("dense")
    for n in (0, RUNS.sites // 2):
        both_ax.plot(run["time"], run["local_conductivity"][:, n], label=f"Fourier, n = {n}")
    both_ax.axhspan(min(late), max(late), color="0.85", label="Green–Kubo, β = 1.3 to 1.7")
    both_ax.set(xlabel="time t", ylabel="κ", ylim=(0, 2 * max(late)))
    for ax in (integral_ax, beta_ax, both_ax):
        ax.legend(fontsize="small")
    save_figure("paper_green_kubo")
    note(f"at beta = {BETAS}: Dense {np.round(late, 4)}, Ensemble {np.round(infinite, 4)}")
    note(f"Dense at 1.5: {RUNS.green_kubo('dense', 1.5).attrs['plateau']}")
    ratio = run["conductivity"].item() / late[1]
    if RUNS.quick:
        note(f"Fourier / Green–Kubo = {ratio:.2f}: a ring this short has no plateau")
    else:
        check(0.5 < ratio < 2, f"the two are comparable: Fourier / Green–Kubo = {ratio:.2f}")


def second_law():
    """Entropy production in three ways, and the generating functions."""
    entropy_ax, *function_axes = axes(3)
    for method in STYLES:
        draw(
            entropy_ax,
            RUNS.relaxation(method),
            "entropy_production",
            "time",
            method,
            xlabel="time t",
            ylabel="Σ",
        )
    direct = RUNS.relaxation("dense")
    sigmas = (direct["entropy_production"] / direct["entropy_production_error"]).values
    check(sigmas.min() > -3, f"its lowest value is {sigmas.min():.1f} error bars from 0")
    for time in (10, 20):
        run, now = RUNS.fluctuation_theorem(time), direct.sel(time=time)
        slopes = [run[f"{way}_entropy_production"].item() for way in ("forward", "backward")]
        for slope, marker, way in zip(slopes, "^v", "FB", strict=True):
            entropy_ax.plot(
                time, slope, marker, color="C1", label=f"slope of G_{way}" if time == 10 else None
            )
        # The slopes have fewer samples than the direct value, which gives the noise of one.
        noise = (
            now["entropy_production_error"].item()
            * (direct.attrs["samples"] / run.attrs["samples"]) ** 0.5
        )
        check(
            np.abs(np.subtract(slopes, now["entropy_production"].item())).max() < 4 * noise,
            f"t = {time}: directly {quoted(now, 'entropy_production')}, forward "
            f"{quoted(run, 'forward_entropy_production')}, backward "
            f"{quoted(run, 'backward_entropy_production')}",
        )
    entropy_ax.legend(fontsize="small")
    lt.plot.fluctuation_theorem(RUNS.fluctuation_theorem(20), axes=function_axes)
    save_figure("paper_second_law")


def _gaps(run):
    return (run["forward_entropy_production"] - run["backward_entropy_production"]).values


def finite_size():
    """The gap between Σ_F and Σ_B of single vectors against N, and its average at N = 12."""
    size_ax, average_ax = axes(2)
    seeds = (
        {6: 16, 8: 16, 10: 16, 12: 16}
        if RUNS.quick
        else {8: 32, 10: 32, 12: 32, 14: 32, 16: 16, 18: 8}
    )
    sizes = list(seeds)
    gaps = [np.sqrt(np.mean(_gaps(RUNS.slopes(n, 20, count)) ** 2)) for n, count in seeds.items()]
    (slope, offset), covariance = np.polyfit(sizes, np.log(gaps), 1, cov=True)
    size_ax.semilogy(sizes, gaps, "o", label="root mean square over seeds")
    size_ax.semilogy(sizes, np.exp(offset + slope * np.array(sizes)), label=f"exp({slope:.2f} N)")
    size_ax.set(xlabel="N", ylabel="Σ_F − Σ_B at t = 20")
    check(
        slope < -0.15,
        f"the gap falls as exp(-rate N), with rate {-slope:.2f} +- {covariance[0, 0] ** 0.5:.2f}",
    )
    times = [10, 20] if RUNS.quick else [5, 10, 20, 40, 80]
    for samples, fill in ((1, "none"), (5, "full")):
        for way, marker, colour in (("forward", "^", "C0"), ("backward", "v", "C1")):
            values = [
                RUNS.slopes(12, t, 1, samples)[f"{way}_entropy_production"].item() for t in times
            ]
            average_ax.plot(
                times,
                values,
                marker,
                color=colour,
                fillstyle=fill,
                label=f"{way}, {samples} of 5 vectors",
            )
    average_ax.set(xlabel="time t", ylabel="Σ at N = 12")
    size_ax.legend(fontsize="small"), average_ax.legend(fontsize="small")
    save_figure("paper_finite_size")


if __name__ == "__main__":
    main(equilibrium, relaxation, fourier, green_kubo, second_law, finite_size)
