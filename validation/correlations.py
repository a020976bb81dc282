"""Correlations and spectra against Wick's theorem, Monte Carlo, sum rules and KPZ scaling.

python -m validation.correlations [PART ...]
"""

import time
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import mpsltpq as lt
from tests.exact import PAPER, ExactChain

from .exact_correlations import by_wick, conductivity_by_diagonalisation
from .report import check, kept, main, note, quoted, save_figure

# T ∫ dτ ⟨Sz(r, τ) Sz(0)⟩ on the Heisenberg ring of 256 at β = 4, for r = 0, 1 and 2. Quantum Monte
# Carlo, from the data in the repository bsbierski/Dyn-HTE.
SUSCEPTIBILITIES = [0.12551, -0.07761, 0.05040]
# The scaling function at 0 and 1, and its variance, from the tables of Prähofer and Spohn.
KPZ, KPZ_VARIANCE = np.array([0.542461, 0.219744]), 0.5105
KPZ_TIMES = np.arange(0, 53, 4)

STEP = lt.profiles.step(100, left=0.5, right=2)
XX = {
    "density": (lt.models.xxz(100, delta=0), "Sz", "Sz"),
    "green": (lt.Chain(100, {"cdag c": 0.5, "c cdag": -0.5}, site="fermion"), "c", "cdag"),
}


def wick():
    """The XX chain of 100 sites with a step in β from 0.5 to 2, by `Ensemble` at its defaults."""
    times = np.arange(21)
    for kind, (chain, a, b) in XX.items():
        run = lt.correlations(chain, STEP, times, a, b, method=lt.Ensemble())
        error = np.abs(run["correlation"].values - by_wick(0.5, STEP, times, 50)[kind]).max()
        check(
            error < 1e-3 and run["trusted"].all(),
            f"{a}, {b}: within {error:.1e}, and states {run['correlation_uncertainty'].max():.1e}",
        )


def wick_from_pure_states():
    """The same by `MPS` at bond 32, from 24 samples."""
    times, method = np.arange(0, 4.1, 0.5), lt.MPS(max_bond=32, initial_bond=4)
    for kind, (chain, a, b) in XX.items():
        run = lt.correlations(chain, STEP, times, a, b, method=method, samples=24, seed=1)
        trusted, stated = run["trusted"].values, run["correlation_uncertainty"].values
        gaps = np.abs(run["correlation"].values - by_wick(0.5, STEP, times, 50)[kind]) / stated
        # Far outside the light cone there is neither a signal nor noise.
        counted = trusted[:, None] & (stated > 1e-3 * stated.max())
        rms = np.sqrt(np.mean(gaps[counted] ** 2))
        check(
            0.8 < rms < 1.4,
            f"{a}, {b}: {rms:.2f} uncertainties off, rms, on {counted.sum()} points to t = "
            f"{times[trusted][-1]:g}; the largest is {stated[trusted].max():.2g}",
        )


def heisenberg():
    """S(q, ω) of the Heisenberg chain of 72, from times to 16."""
    chain, times = lt.models.xxz(72, delta=1), np.arange(0, 16.1, 0.5)
    ring = lt.models.xxz(32, delta=1, cyclic=True)
    for beta in (1, 4):
        job = partial(lt.correlations, chain, beta, times, "Sz", "Sz", method=lt.Ensemble())
        run = kept(f"heisenberg_{beta}", job)
        spectrum = lt.structure_factor(run)
        note(f"β = {beta}: trusted to {spectrum.last_time:g}, resolution {spectrum.resolution:.2f}")
        lt.plot.structure_factor(spectrum)
        save_figure(f"heisenberg_{beta}")
        _detailed_balance(run, beta, 3 / spectrum.last_time)
        energy = lt.equation_of_state(ring, [beta], method=lt.Ensemble())["energy"].item()
        _sum_rules(spectrum, energy)
    sharp = lt.structure_factor(run, window="tukey")
    halves = np.abs(beta * sharp["frequency"] / 2) + 1e-12
    by_momentum = (sharp["structure_factor"] * np.tanh(halves) / halves).integrate("frequency")
    for distance, expected in enumerate(SUSCEPTIBILITIES):
        found = float((by_momentum * np.cos(sharp["momentum"] * distance)).mean()) / (2 * np.pi)
        off = abs(found / expected - 1)
        check(off < 0.02, f"χ({distance}) = {found:.5f}, {off:.2%} from {expected}")


def _detailed_balance(run, beta, deviation):
    """Under a Gaussian of deviation s, S(−ω) = exp(−βω + β²s²/2) S(ω − βs²)."""
    omega = np.linspace(0.1, 4, 40)
    left = lt.structure_factor(run, frequencies=-omega).isel(frequency=slice(None, None, -1))
    right = lt.structure_factor(run, frequencies=omega - beta * deviation**2)
    factor = np.exp(-beta * omega + (beta * deviation) ** 2 / 2)
    (a, da), (b, db) = (
        (each["structure_factor"].values, each["structure_factor_uncertainty"].values)
        for each in (left, right)
    )
    gaps = np.abs(a - factor * b) / np.hypot(da, factor * db)
    check(
        np.mean(gaps < 2) > 0.95,
        f"detailed balance: {np.mean(gaps < 2):.1%} within two uncertainties, at worst "
        f"{gaps.max():.1f}, or {np.abs(a - factor * b).max() / b.max():.2%} of the peak",
    )


def _sum_rules(spectrum, energy):
    """The whole weight is ¼, and the first moment is −⅔ e (1 − cos q) for the energy e."""
    omega, q = spectrum["frequency"], spectrum["momentum"]
    values, margin = spectrum["structure_factor"], spectrum["structure_factor_uncertainty"]

    def integral(curve):
        return curve.integrate("frequency") / (2 * np.pi)

    weight, allowed = integral(values).mean().item(), integral(margin).mean().item()
    check(abs(weight - 0.25) < allowed, f"the weight is {weight:.6f} +- {allowed:.1g}")
    exact = -2 / 3 * energy * (1 - np.cos(q))
    gaps = abs(integral(omega * values) - exact)
    check(
        (gaps < integral(abs(omega) * margin)).all(),
        f"the first moment is within {gaps.max() / exact.max():.2%} of its largest value",
    )


def optical():
    """The paper's chain at β = 1.5, and the spin current of XXZ at β = 1."""
    chain = lt.models.dm_ising(64, cyclic=True)
    kubo = lt.green_kubo(chain, 1.5, [50], method=lt.Ensemble())
    spectrum = lt.optical_conductivity(kubo)
    lt.plot.optical_conductivity(spectrum)
    save_figure("optical")
    still = spectrum.sel(frequency=0)
    gap = abs(still["conductivity"] - kubo["plateau_conductivity"])
    both = quoted(still, "conductivity"), quoted(kubo, "plateau_conductivity")
    check(gap < still["conductivity_uncertainty"], "κ(0) = {}, and the plateau {}".format(*both))
    _, area = conductivity_by_diagonalisation(ExactChain(11, PAPER, True), 1.5, np.zeros(1), 1)
    _sum_rule("energy, against a ring of 11", spectrum, area)
    for delta in (0.5, 2):
        chain = lt.models.xxz(32, delta=delta, cyclic=True)
        spin = lt.optical_conductivity(
            lt.green_kubo(chain, 1, [12], smoothing=3, method=lt.Ensemble()), charge="spin"
        )
        hopping = lt.prepare(chain, 1, method=lt.Ensemble()).expect({"Sx Sx": 1, "Sy Sy": 1})
        label = (
            f"spin at Δ = {delta}, to t = {spin.last_time:g}, Drude {quoted(spin, 'drude_part')}"
        )
        _sum_rule(label, spin, -np.pi * hopping.mean())


def _sum_rule(label, spectrum, exact):
    off = abs(spectrum["spectral_weight"].item() / exact - 1)
    check(off < 0.02, f"{label}: the area is {off:.2%} from {exact:.5f}")


def kpz():
    """The Heisenberg chain of 200 at β = 0, to t = 52. Exponents are from the later half."""
    job = lt.models.xxz(200, delta=1), 0, KPZ_TIMES, "Sz", "Sz"
    run = kept("kpz", partial(lt.correlations, *job, method=lt.Ensemble()))
    _scaling("kpz", 4 * run["correlation"].real)
    share = (run["correlation_uncertainty"] / abs(run["correlation"])).sel(site=100)[-1].item()
    note(f"the last peak has a stated uncertainty of {share:.1%}")


def kpz_from_a_step():
    """The same correlation, as the slope of a weak step in βμ that relaxes, at bond 72."""
    step = {"spin": lt.profiles.step(200, left=0.01, right=-0.01)}
    options = {"method": lt.Ensemble(max_bond=72, companion=False), "paired": False}
    run = lt.relax(lt.models.xxz(200, delta=1), 0, KPZ_TIMES, beta_potentials=step, **options)
    slope = run["spin"].diff("site")
    _scaling("kpz_from_a_step", slope / slope.sum("site"))


def _scaling(label, shapes):
    """`shapes` is over (time, site), with a sum of 1."""
    shapes = shapes.sel(time=slice(26, None))
    x = shapes["site"] - 100
    width = np.sqrt((shapes * x**2).sum("site"))
    # Trotter steps and truncation make single sites rough, so the peak is a mean of five.
    peak = shapes.sel(site=slice(98, 102)).mean("site")
    for name, size in (("its rms width", width), ("its peak", 1 / peak)):
        exponent = np.polyfit(np.log(shapes["time"]), np.log(size), 1)[0]
        check(abs(exponent - 2 / 3) < 0.03, f"the exponent from {name} is {exponent:.3f}")
    scale, gaussian = width[-1].item() / KPZ_VARIANCE**0.5, norm(0, KPZ_VARIANCE**0.5)
    smooth = np.convolve(shapes[-1], [0.25, 0.5, 0.25], "same")
    found = scale * sum(np.interp([0, side * scale], x, smooth) for side in (-1, 1)) / 2
    note(f"at the end the width is {width[-1]:.2f} and the peak {peak[-1]:.5f}")
    for name, other in (("KPZ", KPZ), ("a Gaussian", gaussian.pdf([0, 1]))):
        note(f"at the same variance, f(0) and f(1) are {(found - other).round(4)} from {name}")
    for curve, own in zip(shapes, width / KPZ_VARIANCE**0.5, strict=True):
        plt.plot(x / own, own * curve, linewidth=1, label=f"t = {curve['time']:g}")
    plt.plot(grid := np.linspace(-3, 3), gaussian.pdf(grid), "k:", label="Gaussian")
    plt.plot([-1, 0, 1], KPZ[[1, 0, 1]], "ko", label="KPZ")
    plt.gca().set(xlim=(-3, 3), xlabel="scaled distance", ylabel="scaled correlation")
    plt.legend()
    save_figure(label)


def cold_wick():
    """The XX chain at T = J/10 to time 40, by the plain call."""
    chain, times = lt.models.xxz(64, delta=0), np.arange(0, 41, 4)
    run = kept("cold_xx", lambda: lt.correlations(chain, 10, times, "Sz", "Sz"))
    gaps = np.abs(run["correlation"] - by_wick(0.5, np.full(64, 10), times, 32)["density"])
    share, covered = 4 * float(gaps.max()), (gaps <= 2 * run["correlation_uncertainty"]).mean()
    finding = f"within {share:.2%} of C(0), by {run.attrs['method']}"
    check(share < 0.005 and covered > 0.95, f"{finding}; twice the ± covers {covered:.0%}")


def cold_spectrum():
    """The Heisenberg chain at T = J/10, on so many sites that no signal comes back from an end."""
    start, job = time.perf_counter(), (lt.models.xxz(144), 10, 0.8 * np.arange(46), "Sz", "Sz")
    run = kept("cold_heisenberg", lambda: lt.correlations(*job, method=lt.Ensemble(max_bond=80)))
    spectrum = lt.structure_factor(run)
    share = float(
        spectrum["structure_factor_uncertainty"].max() / spectrum["structure_factor"].max()
    )
    width, seconds = spectrum.attrs["resolution"], time.perf_counter() - start
    check(width <= 0.2, f"a resolution of {width:.3f}, in {seconds:.0f} s")
    check(share <= 0.02, f"the ± is up to {share:.1%} of the peak")
    lt.plot.structure_factor(spectrum)
    save_figure("cold_spectrum")


if __name__ == "__main__":
    main(
        wick,
        wick_from_pure_states,
        heisenberg,
        optical,
        kpz,
        kpz_from_a_step,
        cold_wick,
        cold_spectrum,
    )
