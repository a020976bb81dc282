"""Baths on long chains, against closed equations and against Green–Kubo.

python -m validation.protocols [PART ...]
"""

import time
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import mpsltpq as lt

from .exact_protocols import DephasedXX
from .report import check, kept, main, note, quoted, save_figure

MIXED_FIELD = {"Z Z": 1, "X": 1.4, "Z": 0.9045}
LENGTHS = (128, 64, 32)


def dephased_xx():
    """The XX chain of 100 sites, with baths at its ends and dephasing at the rate 1, at bond 16."""
    chain, ends, method = (
        lt.models.xxz(100, delta=0),
        np.eye(100)[[0, -1]],
        lt.Ensemble(max_bond=16),
    )
    baths = [lt.Bath(0, {"S+": 0.7, "S-": 0.3}), lt.Bath(-1, {"S+": 0.3, "S-": 0.7})]
    baths.append(lt.Bath("all", {"Sz": 1}))
    exact, times = DephasedXX([0.7, 0.3] @ ends, [0.3, 0.7] @ ends, 1), np.arange(0, 41, 5)
    run = lt.relax(chain, 0, times, baths=baths, method=method)
    gap = np.abs([run["spin"], run["spin_current"]] - exact.history(np.full(100, 0.5), times)).max()
    check(gap < 1e-3 and run["trusted"].all(), f"to t = 40, spin and current are within {gap:.1e}")
    steady, (spin, current) = lt.steady_state(chain, baths, method=method), exact.steady()
    gap = np.abs(steady["spin"] - spin).max()
    check(
        gap < 1e-3 and steady["trusted"],
        f"steady after t = {steady.evolved_time:.0f}: within {gap:.1e}",
    )
    off = np.abs(steady["spin_current"][1:] / current[1:] - 1).max()
    check(off < 0.01, f"the steady current is within {off:.2%} on every bond")


def _timed(name, chain, betas, method):
    baths = [lt.HeatBath(end, beta) for end, beta in zip(("left", "right"), betas, strict=True)]

    def compute():
        began = time.perf_counter()
        steady = lt.steady_state(chain, baths, method=method, workers=1)
        return steady.assign_attrs(seconds=time.perf_counter() - began)

    return lt.fourier_conductivity(kept(f"steady_{name}_{chain.sites}", compute))


def _against_green_kubo(name, model, betas, method, variable, bound, last):
    runs = Parallel(n_jobs=-1)(delayed(_timed)(name, model(n), betas, method) for n in LENGTHS)
    middle = float(np.mean([run["bulk_beta"] for run in runs]))
    kubo = lt.green_kubo(model(32, cyclic=True), middle, [last], method=lt.Ensemble())
    note(f"Green–Kubo at β = {middle:.4f}: {quoted(kubo, f'plateau_{variable}')}")
    for run in runs:
        # Over the small spread in β, it is D and not κ that stays the same.
        scale = (run["bulk_beta"].item() / middle) ** 2 if variable == "conductivity" else 1
        off = run[variable].item() / scale / kubo[f"plateau_{variable}"].item() - 1
        check(
            abs(off) < bound,
            f"{run.sizes['site']} sites: {quoted(run, variable)} at β = {run['bulk_beta']:.4f}, "
            f"{off:+.1%}; {run.seconds:.0f} s, to t = {run.evolved_time:.0f}",
        )
        inner = run.isel(site=slice(2, -2))
        gaps = abs(inner["current"] - run["bulk_current"].item()) / inner["current_uncertainty"]
        check(
            np.mean(gaps < 2) > 0.95,
            f"the current is uniform within two uncertainties on {np.mean(gaps < 2):.0%} of the "
            f"bonds; trusted: {run['trusted'].item()}",
        )
    lt.plot.steady_state(runs[1])
    save_figure(f"steady_{name}")


def mixed_field():
    """The mixed-field Ising chain between β = 0.02 and 0.08, at bond 32."""
    model, method = partial(lt.Chain, terms=MIXED_FIELD), lt.Ensemble(max_bond=32)
    _against_green_kubo("ising", model, (0.02, 0.08), method, "diffusivity", 0.03, 14)


def paper():
    """The paper's chain between β = 0.4 and 0.8, at bond 32."""
    method = lt.Ensemble(max_bond=32)
    _against_green_kubo("paper", lt.models.dm_ising, (0.4, 0.8), method, "conductivity", 0.05, 60)


def against_waiting():
    """Plain evolution of the paper's chain of 32 from the hot bath's β, at bond 24."""
    chain, method = lt.models.dm_ising(32), lt.Ensemble(max_bond=24, companion=False)
    baths = [lt.HeatBath("left", 0.4), lt.HeatBath("right", 0.8)]
    steady = lt.steady_state(chain, baths, method=method, workers=1)
    times = np.arange(0, 1501, 25)
    run = lt.relax(chain, 0.4, times, baths=baths, method=method, workers=1)
    gaps = abs(run["energy"] - steady["energy"]).max("site").values
    # A gap from the true steady state falls as one exponential. From a wrong one it levels off.
    rate, later = (np.polyfit(times[k], -np.log(gaps[k]), 1)[0] for k in (np.s_[15:35], np.s_[35:]))
    needed = np.log(gaps[0] / steady["energy_transient_shift"].max().item()) / rate
    check(
        abs(later / rate - 1) < 0.2,
        f"it nears the same profile with time constants of {1 / rate:.0f} and {1 / later:.0f}. "
        f"To be as steady it needs t = {needed:.0f}, against {steady.evolved_time:.0f}",
    )


if __name__ == "__main__":
    main(dephased_xx, mixed_field, paper, against_waiting)
