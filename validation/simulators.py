"""What a quantum simulator measures: correlators, noise and P(Q).

python -m validation.simulators [PART ...]
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import expm

import mpsltpq as lt
from tests.combinations.cases import CHARGES, Case
from tests.combinations.outcomes import outcome

from .report import check, kept, main, note, quoted, save_figure

XXZ = {"Sx Sx": 1.0, "Sy Sy": 1.0, "Sz Sz": 0.6}


def eight_sites():
    """Each method against a dense density matrix, for a chain and a circuit, with noise or none."""
    terms = {word: np.array([coupling]) for word, coupling in XXZ.items()}
    bricks = [{n: {w: 2 * c for w, c in XXZ.items()} for n in range(k, 7, 2)} for k in (0, 1)]
    fields = np.array([np.zeros(8), np.repeat([-1.5, 1.5], 4)])
    job = Case(0, "", "spin-1/2", 8, False, False, terms, CHARGES["spin-1/2"], fields, np.arange(3))
    studies = {
        "pair": replace(job, study="relax", correlators={"pair": ("Sz", "Sz")}),
        "probability": replace(job, study="counting", cut=4, distribution=True),
    }
    methods = lt.Exact(), lt.Ensemble(), lt.Dense(), lt.MPS(max_bond=16, initial_bond=8)
    noises = [], [(list(range(8)), {"S-": 0.1, "Sz": 0.2})]
    for name, layers, baths, method in product(studies, ([], bricks), noises, methods):
        options = {"samples": 24, "seed": 1} if isinstance(method, lt.Dense | lt.MPS) else {}
        case = replace(studies[name], layers=layers, baths=baths, method=method, options=options)
        found = outcome(case)
        [own] = (each for each in found.checks if each.name == name)
        kind = f"{'circuit' if layers else 'chain'}{' with noise' * bool(baths)}"
        sizes = f"{own.errors.max():.1e} off, with ± {own.uncertainties.max():.1e}"
        check(found.kind == "agrees", f"{name}, {kind}, {type(method).__name__}: {sizes}")


def domain_wall():
    """The plain call on 64 XX sites, against free fermions."""
    chain, wall, times = lt.models.xxz(64, delta=0), lt.states.domain_wall(64), [0, 6, 12]
    hopping, filled = (np.eye(64, k=1) + np.eye(64, k=-1)) / 2, np.arange(64) < 32
    greens = [(u := expm(-1j * time * hopping)) * filled @ u.conj().T for time in times]
    run = lt.relax(chain, wall, times, correlators={"nn": ("n", "n"), "flip": ("S+", "S-")})
    exact = [np.diag(g.diagonal().real) - np.abs(g) ** 2 for g in greens]
    gap = np.abs(run["nn"].values - exact).max()
    check(gap < 1e-3, f"⟨n n⟩ is within {gap:.1e}, with ± {run['nn_uncertainty'].max():.1e}")
    lt.plot.correlators(run)
    save_figure("wall_correlator")

    counted = lt.counting(chain, wall, times, "spin", distribution=True)
    for time, green in zip(times, greens, strict=True):
        chances = np.ones(1)  # each mode of the right half is filled or not by itself
        for filling in np.linalg.eigvalsh(green[32:, 32:]):
            chances = np.convolve(chances, [1 - filling, filling])
        own = counted.sel(time=time).reindex(transferred=np.arange(-32, 33), fill_value=0)
        gap = np.abs(own["probability"].values - np.r_[np.zeros(32), chances]).max()
        stated = own["probability_uncertainty"].max()
        check(gap < 1e-3, f"P(Q) at time {time} is within {gap:.1e}, with ± {stated:.1e}")


def processor():
    """The circuit of 46 qubits at cycle 12, as it is and with a loss of 0.5% in each cycle."""
    job, method = (lt.models.fsim_circuit(46), 0, [0, 4, 8, 12], "spin"), lt.Ensemble(max_bond=192)
    for loss in (0, 0.005):
        options = {"baths": [lt.Bath("all", {"S-": loss})], "distribution": True, "method": method}
        run = kept(f"distribution_{loss}", lambda own=options: lt.counting(*job, **own))
        last = run.isel(time=-1)
        chances, values = last["probability"].values, last["transferred"].values
        finding = (
            f"loss {loss}: P sums to {chances.sum():.6f}, and its least is {chances.min():.0e}"
        )
        check(abs(chances.sum() - 1) < 1e-3 and chances.min() > -1e-3, finding)
        mean = chances @ values
        second, third, fourth = (chances @ (values - mean) ** power for power in (2, 3, 4))
        own = np.array([mean, second, third, fourth - 3 * second**2])
        # Without `distribution`, the cumulants come from real z alone.
        other = lt.counting(*job, **options | {"distribution": False}).isel(time=-1)
        found, stated = other["cumulant"].values, other["cumulant_uncertainty"].values
        finding = f"P gives {own.round(4)}, and real z {found.round(4)} ± {stated.round(4)}"
        # A loss gives P long tails, whose errors the fourth cumulant magnifies. The result takes
        # its cumulants from real z there.
        orders = slice(3 if loss else 4)
        check(np.all((np.abs(own - found) < 2 * stated + 1e-3)[orders]), finding)
        note(f"the kurtosis is {quoted(last, 'kurtosis')}, and the mean {quoted(last, 'mean')}")
        lt.plot.counting(run)
        save_figure(f"distribution_{loss}")


if __name__ == "__main__":
    main(eight_sites, domain_wall, processor)
