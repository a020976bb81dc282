"""`transport` on chains with published coefficients, on two cores."""

import time

import mpsltpq as lt
from mpsltpq.cli.summary import summary
from mpsltpq.tensor.threads import using_cores

RUNG = {"repeat": [1, 0]}
XX_LADDER = lt.Chain(
    8, {"Sx Sx": RUNG, "Sy Sy": RUNG, "Sx I Sx": 1, "Sy I Sy": 1}, charges={"spin": {"Sz": 1}}
)
# The chain, β, the accuracy and the time limit.
JOBS = {
    "mixed-field Ising": (lt.models.mixed_field_ising(8), 0, 0.01, 120),
    "the paper's chain": (lt.models.dm_ising(8), 1.5, 0.01, 300),
    "XX ladder": (XX_LADDER, 0, 0.03, 300),
    **{
        f"XXZ at Δ = {d}": (lt.models.xxz(8, delta=d), 0, 0.03, 120 if d < 1 else 60)
        for d in (0.5, 1, 2)
    },
}


def _timed(study, *arguments, **options):
    began = time.perf_counter()
    with using_cores(2):
        run = study(*arguments, workers=2, **options)
    return run, time.perf_counter() - began


def transport(jobs=JOBS):
    """Whole calls, with the time that each takes."""
    for name, (chain, beta, accuracy, limit) in jobs.items():
        run, seconds = _timed(lt.transport, chain, beta, accuracy=accuracy, time_limit=limit)
        print(f"\n{name}: {seconds:.0f} s, to bond {run['bond'].values[-1]}")
        print(*summary(run).splitlines()[3:], sep="\n", flush=True)


def transport_by_a_kick():
    """The mixed-field Ising chain by `green_kubo`, which evolves forwards only, at single bonds."""
    chain = lt.models.mixed_field_ising(64, cyclic=True)
    for bond in (64, 128):
        run, seconds = _timed(lt.green_kubo, chain, 0, [50], method=lt.Ensemble(max_bond=bond))
        print(f"bond {bond}: {seconds:.0f} s, D = {run['plateau_diffusivity']:.4f}", flush=True)
