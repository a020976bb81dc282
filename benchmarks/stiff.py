"""Chains with a term that is far larger than those which make them move."""

from functools import partial

import numpy as np

import mpsltpq as lt

from .timing import in_turn, report

QUIETLY = {"workers": 1, "progress": False}


def compared(title, runs, name, repeats=3):
    for run in runs.values():  # compiled code
        run()
    seconds, found = in_turn({key: lambda run=run: run for key, run in runs.items()}, repeats)
    margins = {key: run[f"{name}_uncertainty"].max().item() for key, run in found.items()}
    report(title, seconds, f"largest uncertainty of {name}", margins)


def conserved_field():
    """A domain wall melts among 16 ions, without a field and in one of 40."""
    start, times = lt.states.domain_wall(16), [0, 1, 2]
    for method in (lt.MPS(max_bond=48), lt.Ensemble(max_bond=40)):
        study = partial(lt.relax, beta=start, times=times, method=method, **QUIETLY)
        runs = {f"field {b}": partial(study, lt.models.ion_chain(16, b=b)) for b in (0, 40)}
        compared(repr(method), runs, "spin", 2)


def pulse():
    """The paper's chain at β = 1, without a drive and with a pulse of width 0.02."""
    drive = lt.Drive({"X": 1}, {"shape": "pulse", "height": 10, "centre": 0.4, "width": 0.02})
    small = lt.Ensemble(max_bond=32)
    for sites, last, method in ((4, 1, None), (20, 1, small), (20, 20, small)):
        chain, times = lt.models.dm_ising(sites), [0, last / 2, last]
        study = partial(lt.relax, chain, 1, times, method=method, **QUIETLY)
        runs = {"without": study, "with": partial(study, drive=drive)}
        compared(f"{sites} sites to t = {last}, by {method or 'the plain call'}", runs, "energy")


def atoms_with_decay(sites=8, rate=0.05):
    """The plain call on Rydberg atoms at V/Ω = 24 to t = 1, beside QuTiP's `mesolve`."""
    import qutip

    times, start = np.linspace(0, 1, 7), [1] * sites

    def ours():
        atoms, baths = lt.models.rydberg(sites, v=24), [lt.Bath("all", {"S-": rate})]
        run = lt.relax(atoms, lt.states.product(start), times, baths=baths, **QUIETLY)
        return run["population"].values

    def theirs():
        def on_sites(operator):
            return [qutip.expand_operator(operator, [2] * sites, n) for n in range(sites)]

        counts = on_sites(qutip.sigmap() * qutip.sigmam())
        pairs = (24 / (n - m) ** 6 * counts[m] * counts[n] for n in range(sites) for m in range(n))
        hamiltonian = sum(pairs) + sum(on_sites(qutip.sigmax() / 2))
        jumps, state = on_sites(rate**0.5 * qutip.sigmam()), qutip.basis([2] * sites, start)
        return np.transpose(qutip.mesolve(hamiltonian, state, times, jumps, e_ops=counts).expect)

    ours()
    seconds, found = in_turn({"mpsltpq": lambda: ours, "QuTiP": lambda: theirs}, 3)
    report("", seconds, "largest gap", {"QuTiP": np.abs(np.subtract(*found.values())).max()})
