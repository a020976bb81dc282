"""Circuits and counting statistics: against free fermions, exact identities and an experiment."""

import time

import numpy as np
from scipy.integrate import simpson

import mpsltpq as lt
from validation.report import check, kept, main, note, quoted, save_figure

# By the determinant of free fermions: 64 sites, βμ = ±0.5, time 16, at each β.
XX = {
    0: [1.246130, 2.408036, -0.489451, -0.824383],
    2: [0.970305, 1.969984, -0.187070, -0.363249],
}


def _bias(sites, height):
    return {"spin": np.repeat([height, -height], sites // 2)}


def _counted(name, *arguments, **keywords):
    def compute():
        began = time.perf_counter()
        return lt.counting(*arguments, **keywords).assign_attrs(seconds=time.perf_counter() - began)

    return kept(name, compute)


def free_fermions():
    """The four cumulants of the XX chain of 64 at time 16."""
    for beta, exact in XX.items():
        job = lt.models.xxz(64, delta=0), beta, [0, 8, 16], "spin"
        run = _counted(f"counting_xx_{beta}", *job, beta_potentials=_bias(64, 0.5))
        errors = np.abs(run["cumulant"][-1].values - exact)
        stated = run["cumulant_uncertainty"][-1].values
        finding = f"β = {beta}: errors {errors.round(4)}, ± {stated.round(4)}, {run.seconds:.0f} s"
        check(np.all(errors < np.minimum(0.02, 2 * stated)), finding)


def identities():
    """On 64 sites of XXZ at Δ = 1.5: the mean against relax, and ⟨exp(−Δ(βμ) Q)⟩ = 1."""
    chain, times, bias = lt.models.xxz(64, delta=1.5), np.arange(0, 10.1, 0.5), _bias(64, 0.4)
    run = _counted(
        "counting_xxz", chain, 0, times[::5], "spin", z=[-0.8], order=2, beta_potentials=bias
    )
    flow = lt.relax(chain, 0, times, beta_potentials=bias, method=lt.Ensemble())

    crossed, mean = simpson(flow["spin_current"][:, 32], x=times), run.sel(order=1, time=10)
    finding = f"the integrated current is {crossed:.5f}, and the {quoted(mean, 'cumulant')}"
    check(abs(crossed - mean["cumulant"]) < 2 * mean["cumulant_uncertainty"] + 1e-3, finding)
    last = run.isel(time=-1, z=0)
    gap = abs(last["generating_function"].item() - 1)
    finding = (
        f"G(−0.8) is {gap:.1e} from 1, with ± {last['generating_function_uncertainty'].item():.1e}"
    )
    check(gap < 2 * last["generating_function_uncertainty"], finding)


def processor():
    """The fSim circuit of arXiv:2306.09333, on 46 qubits for 23 cycles."""
    for bias in (0, 0.5):
        job = lt.models.fsim_circuit(46), 0, np.arange(24), "spin"
        keywords = {"beta_potentials": _bias(46, bias), "method": lt.Ensemble(max_bond=128)}
        run = _counted(f"counting_processor_{bias}", *job, **keywords)
        variance, late = run.sel(order=2), run.sel(time=slice(16, 23))
        share = (variance["cumulant_uncertainty"] / variance["cumulant"])[-1].item()
        last = quoted(variance.isel(time=-1), "cumulant")
        check(share < 0.02, f"βμ = ±{bias}: the last variance is {last}, in {run.seconds:.0f} s")
        for first in (10, 16):
            own = variance.sel(time=slice(first, 23))
            shifts = [0, *(own[f"cumulant_{part}_shift"] for part in ("truncation", "other"))]
            slopes = [
                np.polyfit(np.log(own["time"]), np.log(own["cumulant"] + s), 1)[0] for s in shifts
            ]
            error = np.linalg.norm(np.subtract(slopes, slopes[0]))
            note(f"from cycle {first} on it grows with the power {slopes[0]:.3f} ± {error:.3f}")
        for name in ("skewness", "kurtosis"):
            mean, stated = (late[each].mean().item() for each in (name, f"{name}_uncertainty"))
            note(f"over cycles 16 to 23 the {name} is {mean:.3f} ± {stated:.3f}")
        lt.plot.counting(run)
        save_figure(f"processor_{bias}")


def self_dual():
    """The self-dual kicked Ising chain of 64 has correlations only on the light cone."""
    circuit, times = lt.models.kicked_ising(64), np.arange(21)
    inside = np.abs(np.arange(64) - 32) < times[:, None] - 1
    for word in ("Z", "Y Z", "Z Y"):
        run = lt.correlations(circuit, 0, times, word, word, method=lt.Ensemble(max_bond=32))
        sizes = np.abs(run["correlation"].values)
        finding = f"{word}: {sizes[inside].max():.1e} inside, {sizes[1:].max():.2g} on the cone"
        check(sizes[inside].max() < 1e-8 and (word == "Z" or sizes[1:].max() > 0.1), finding)


def diffusion():
    """The spin diffusivity of a gapped XXZ circuit, from transport and from a spreading wall."""
    angles = {"theta": 0.17 * np.pi, "phi": 0.6 * np.pi}
    found = lt.transport(lt.models.fsim_circuit(8, **angles), 0, time_limit=60).sel(charge="spin")
    reached = found["reached_onsager"].item() / found["susceptibility"].item()
    regime, moment = found["regime"].item(), found["reached_time"].item()
    note(f"{regime}: D has reached {reached:.3f} at time {moment:.0f}")
    circuit, bias = lt.models.fsim_circuit(100, **angles), _bias(100, 0.05)
    run = lt.relax(circuit, 0, range(41), beta_potentials=bias, method=lt.Ensemble())
    slope = -np.diff(run["spin"].values)
    widths = slope @ (np.arange(99) - 49) ** 2 / slope.sum(axis=1)
    note(f"the wall's width gives D = {(widths[40] - widths[30]) / 20:.3f} from cycle 30 to 40")


if __name__ == "__main__":
    main(free_fermions, identities, processor, self_dual, diffusion)
