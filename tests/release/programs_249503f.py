"""Programs written against the release 249503f, for all that it added, with public names alone.

The files in `249503f` are what they gave with that release, so these calls must never change.
Every bond is too small for its chain, so that each run has the variants that measure truncation.
"""

import numpy as np

import mpsltpq as lt

SPINS, RING = lt.models.xxz(6, delta=0.5), lt.models.dm_ising(8, cyclic=True)
FERMIONS = lt.models.t_v(8, t=0.5, v=0.3, cyclic=True)
LONG = lt.Chain(26, {"Z Z": 0.25, "X": 0.25})
STEP, TIMES = np.repeat([0.3, 0.9], 3), [0, 0.5, 1, 1.5]
ENSEMBLE = {"method": lt.Ensemble(max_bond=16), "workers": 1}
MPS, DENSE = (
    {"method": method, "samples": 2, "seed": 1, "workers": 1}
    for method in (lt.MPS(max_bond=6), lt.Dense())
)
DRIVE = lt.Drive({"Sz": np.linspace(-1, 1, 6)}, {"shape": "cosine", "height": 0.5, "frequency": 2})
DEPHASING = [lt.Bath([1, 4], {"Sz": 0.8})]
ENDS = [lt.Bath(0, {"S+": 1, "S-": 0.5}), lt.Bath(-1, {"S+": 0.5, "S-": 1})]


def call(study, *arguments, **keywords):
    return lambda **more: study(*arguments, **keywords | more)


def _point(delta):
    return lt.relax(lt.models.xxz(4, delta=delta), lt.states.neel(4), [0, 1], **ENSEMBLE)


STUDIES = {
    "ring": call(lt.relax, RING, np.repeat([1, 2], 4), TIMES, observables={"x": "X"}, **ENSEMBLE),
    "stages": call(lt.relax, SPINS, STEP, [0, 3], method=lt.Ensemble(max_bond=16, dt=0.1)),
    "weak_profile": call(lt.relax, SPINS, 0.5 + STEP / 100, TIMES, **ENSEMBLE),
    "equation_of_state": call(lt.equation_of_state, FERMIONS, [0.5, 1, 1.5, 2], **ENSEMBLE),
    "green_kubo": call(lt.green_kubo, RING, 1.5, [1, 2], **ENSEMBLE),
    "green_kubo_mps": call(lt.green_kubo, SPINS, 1, [0.5], **MPS),
    "correlations": call(lt.correlations, SPINS, STEP, TIMES, "S+", "S-", **ENSEMBLE),
    "correlations_halfway": call(
        lt.correlations, lt.models.xxz(12), 0.5, [0, 0.2, 0.4, 0.6, 0.8], "Sz", "Sz", **ENSEMBLE
    ),
    "correlations_mps": call(lt.correlations, FERMIONS, 1, TIMES, "c", "cdag", **MPS),
    "own_state": call(lt.relax, SPINS, lt.states.neel(6), TIMES, **MPS),
    "own_vector": call(lt.relax, SPINS, np.exp(1j * np.arange(64) ** 2), TIMES, **ENSEMBLE),
    "quench": call(lt.relax, SPINS, STEP, TIMES, quench=lt.models.xxz(6, delta=1.5), **MPS),
    "drive": call(lt.relax, SPINS, STEP, [0, 1], drive=DRIVE, **ENSEMBLE),
    "drive_dense": call(lt.relax, SPINS, STEP, [0, 1], drive=DRIVE, paired=True, **DENSE),
    "baths": call(lt.relax, SPINS, STEP, TIMES, baths=ENDS, **ENSEMBLE),
    "baths_mps": call(lt.relax, SPINS, STEP, TIMES, baths=DEPHASING, **MPS),
    "baths_dense": call(lt.relax, SPINS, STEP, TIMES, baths=ENDS, **DENSE),
    "steady_state": call(lt.steady_state, SPINS, ENDS, steadiness=0.02, **ENSEMBLE),
    "local_weights": call(lt.relax, LONG, np.linspace(0.9, 1.1, 26), [0, 1], **MPS),
    "late_twin": call(lt.relax, LONG, np.repeat([0.5, 2], 13), [0, 1], **MPS),
    "long_ring": call(lt.relax, lt.models.t_v(10, cyclic=True), 0.5, [0, 0.5], paired=False, **MPS),
    "blocks": call(lt.relax, SPINS, STEP, TIMES, method=lt.Ensemble(max_bond=16, symmetric=True)),
    "blocks_mps": call(
        lt.relax, SPINS, STEP, TIMES, **MPS | {"method": lt.MPS(max_bond=6, symmetric=True)}
    ),
    "search": call(lt.relax, lt.models.dm_ising(5), [1, 1, 2, 2, 2], [0, 2, 4], accuracy=2e-4),
    "scan": call(lt.scan, _point, delta=[0.5, 1, 1.5], workers=1),
}
# Each takes a function that gives the result of one of the studies.
ANALYSES = {
    "structure_factor": lambda of: lt.structure_factor(of("correlations_halfway"), momenta=[0, 1]),
    "optical_conductivity": lambda of: lt.optical_conductivity(of("green_kubo")),
    "coarse_grain": lambda of: lt.coarse_grain(of("quench"), width=2),
}
SHARDED = ("quench", "late_twin", "long_ring", "correlations_mps", "green_kubo_mps")
