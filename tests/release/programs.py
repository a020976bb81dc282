"""Programs written against the first release, with public names alone.

The files in `format_1` are what they gave with that release, so these calls must never change.
"""

import numpy as np

import mpsltpq as lt

RING, SPINS = lt.models.dm_ising(6, cyclic=True), lt.models.xxz(6, delta=0.5)
BETA, TIMES = [1.5, 1.9, 1.9, 1.5, 1.1, 1.1], [0, 1, 2, 3]
STEP = {"beta_potentials": {"spin": [0.6, 0.6, 0.6, 0.2, 0.2, 0.2]}}
METHODS = {"mps": lt.MPS(max_bond=6), "dense": lt.Dense(), "ensemble": lt.Ensemble(max_bond=16)}
MPS, DENSE, EXACT = (
    {"method": method, "samples": 4, "seed": 1, "workers": 1}
    for method in (lt.MPS(), lt.Dense(), lt.Ensemble())
)

STUDIES = {
    "relax": lambda **more: lt.relax(RING, BETA, TIMES, **MPS | more),
    "relax_ensemble": lambda: lt.relax(RING, BETA, TIMES, **EXACT),
    "relax_shard": lambda: lt.relax(RING, BETA, TIMES, shard="1/2", **MPS),
    "relax_charges": lambda: lt.relax(
        SPINS, 0.5, [0, 1], observables={"bond": "Sz Sz"}, paired=True, **STEP, **DENSE
    ),
    "equation_of_state": lambda: lt.equation_of_state(RING, np.linspace(0.5, 2.5, 9), **EXACT),
    "equation_of_state_charges": lambda: lt.equation_of_state(
        SPINS, [0.2, 0.6], beta_potentials={"spin": [0, 0.5]}, **MPS
    ),
    "green_kubo": lambda: lt.green_kubo(RING, 1.5, [0, 1, 2], **EXACT),
    "green_kubo_charges": lambda: lt.green_kubo(SPINS, 1, [1], potentials={"spin": 0.3}, **DENSE),
    "entropy_production": lambda: lt.entropy_production(RING, BETA, [0, 3], **MPS),
    "fluctuation_theorem": lambda: lt.fluctuation_theorem(RING, BETA, 1.5, 1, [0, 1], **DENSE),
    "cross_validate": lambda: lt.cross_validate(RING, BETA, [0, 1], **MPS),
    "convergence": lambda: lt.convergence(lt.relax, RING, BETA, [0, 1], max_bonds=[4, 8], **MPS),
}
# Each takes a function that gives the result of one of the studies.
ANALYSES = {
    "coarse_grain": lambda of: lt.coarse_grain(of("relax"), width=2, duration=2),
    "local_temperature": lambda of: lt.local_temperature(of("relax"), of("equation_of_state")),
    "fourier_conductivity": lambda of: lt.fourier_conductivity(
        of("relax_ensemble"), of("equation_of_state"), start=1
    ),
    "solve_hydrodynamics": lambda of: lt.solve_hydrodynamics(
        of("relax"), of("equation_of_state"), 0.05
    ),
}


def long_run(method, times=(0, 1, 2), **options):
    """The study of the checkpoints. Its bonds are too small for it, so that they truncate."""
    options = {"method": METHODS[method], "samples": 2, "seed": 1, "workers": 1} | options
    return lt.relax(SPINS, np.linspace(0.2, 0.8, 6), times, **STEP, **options)


def long_chain(samples=4, **options):
    chain, beta = lt.Chain(26, {"Z Z": 0.25, "X": 0.25}), lt.profiles.step(26, left=0.5, right=2)
    options = {"method": lt.MPS(max_bond=8), "seed": 1, "workers": 1, **options}
    return lt.relax(chain, beta, [0, 1], samples=samples, **options)
