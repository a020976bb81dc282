"""Programs written against the release 23fbda8, for all that it added, with public names alone.

The files in `23fbda8` are what they gave with that release, so these calls must never change.
"""

import numpy as np

import mpsltpq as lt
from tests.release.programs_249503f import call

IONS = lt.Chain(
    6,
    {"Sx Sx": {"strength": 1, "power": 1.5}, "Sy Sy": {"strength": 1, "power": 1.5}},
    charges={"spin": {"Sz": 1}},
)
CIRCUIT, SPINS = lt.models.fsim_circuit(6), lt.models.xxz(6, delta=0.5)
ISING = lt.Chain(4, {"Z Z": 1, "X": 1})
STEP, TIMES, CYCLES = np.repeat([0.3, 0.9], 3), [0, 0.4, 0.8], [0, 1, 2, 3]
PULSE = lt.Drive({"X": 1}, {"shape": "pulse", "height": 5, "centre": 0.15, "width": 0.01})
WALL = {"beta_potentials": {"spin": np.repeat([0.5, -0.5], 3)}}
ENSEMBLE = {"method": lt.Ensemble(max_bond=16), "workers": 1}
MPS, DENSE = (
    {"method": method, "samples": 2, "seed": 1, "workers": 1}
    for method in (lt.MPS(max_bond=6), lt.Dense())
)


def _point(delta):
    run = lt.relax(lt.models.xxz(4, delta=delta), lt.states.neel(4), [0, 1], **ENSEMBLE)
    return 2 * run["spin"].sel(site=0)


STUDIES = {
    "transport": call(lt.transport, ISING, 0, method=lt.Ensemble(max_bond=32), workers=1),
    "transport_circuit": call(
        lt.transport,
        lt.models.fsim_circuit(4, theta=np.pi / 2, phi=0),
        0,
        method=lt.Ensemble(max_bond=32),
        workers=1,
    ),
    "ions": call(lt.relax, IONS, STEP, TIMES, method=lt.Ensemble(max_bond=32), workers=1),
    "ions_mps": call(lt.relax, IONS, STEP, TIMES, **MPS),
    "ions_dense": call(lt.correlations, IONS, 0, TIMES, "Sz", "Sz", **DENSE),
    "circuit": call(lt.relax, CIRCUIT, 0, CYCLES, **WALL, **ENSEMBLE),
    "circuit_mps": call(lt.relax, CIRCUIT, 0, CYCLES, **WALL, **MPS),
    "circuit_quench": call(lt.relax, SPINS, STEP, CYCLES, quench=CIRCUIT, **MPS),
    "circuit_kubo": call(lt.green_kubo, CIRCUIT, 0, [1, 2], **ENSEMBLE),
    "circuit_kubo_mps": call(lt.green_kubo, CIRCUIT, 0, [1, 2], **MPS),
    "circuit_correlations": call(lt.correlations, CIRCUIT, 0, CYCLES, "Sz", "Sz", **ENSEMBLE),
    "counting": call(lt.counting, CIRCUIT, 0, [1, 2], "spin", order=2, z=[1], **WALL, **ENSEMBLE),
    "counting_mps": call(lt.counting, SPINS, STEP, TIMES, "spin", order=2, **MPS),
    "counting_dense": call(lt.counting, CIRCUIT, 0, [1, 2], "spin", **WALL, **DENSE),
    "shortened": call(lt.relax, lt.models.xxz(120), np.repeat([0.1, 0.4], 60), TIMES, **ENSEMBLE),
    "chosen_cutoff": call(
        lt.relax,
        lt.models.dm_ising(14),
        np.repeat([0.3, 1.5], 7),
        [0, 1, 2],
        **MPS | {"method": lt.MPS(max_bond=40)},
    ),
    "convergence": call(lt.convergence, lt.relax, SPINS, STEP, TIMES, max_bonds=[4, 6], **MPS),
    "search": call(lt.relax, SPINS, STEP, [0, 1, 2], accuracy=1e-4, workers=1),
    "no_method": call(lt.relax, ISING, STEP[1:5], TIMES, seed=1, workers=1),
    "no_method_counting": call(lt.counting, CIRCUIT, 0, [1, 2], "spin", order=2, **WALL, workers=1),
    # Today each of these would be held or stepped in another way.
    "cold": call(
        lt.relax,
        lt.Chain(8, ISING.terms),
        np.linspace(2, 3, 8),
        TIMES,
        **ENSEMBLE | {"method": lt.Ensemble(max_bond=32)},
    ),
    "field": call(lt.relax, lt.models.ion_chain(4, b=20), STEP[1:5] / 10, [0, 0.2, 0.4], **MPS),
    "field_transport": call(
        lt.transport,
        lt.Chain(4, {"Sx Sx": 1, "Sy Sy": 1, "Sz": 6}),
        0,
        method=lt.Ensemble(max_bond=32),
        time_limit=1e-3,
        workers=1,
    ),
    "rydberg": call(lt.relax, lt.models.rydberg(4, v=24), lt.states.neel(4), TIMES, **MPS),
    "pulse": call(lt.relax, ISING, 1, TIMES, drive=PULSE, **ENSEMBLE),
    "long_counting": call(
        lt.counting,
        lt.models.fsim_circuit(60),
        0,
        [1, 2],
        "spin",
        order=2,
        beta_potentials={"spin": np.repeat([0.5, -0.5], 30)},
        method=lt.Ensemble(),
        workers=1,
    ),
    "scan": call(lt.scan, _point, delta=[0.5, 1, 1.5], workers=1),
}
SHARDED = ("ions_mps", "circuit_mps", "circuit_kubo_mps", "counting_mps", "chosen_cutoff")
SCAN_FILE = """
times = [0, 1]
state = "neel"
chain = { model = "xxz", sites = 4 }
method = { name = "ensemble", max_bond = 16 }
scan = { "chain.delta" = [0.5, 1] }
"""
