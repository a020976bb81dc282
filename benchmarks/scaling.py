"""Time and peak memory against length and time on one core, and time against workers.

python -m benchmarks.scaling
"""

import time
import tracemalloc

import mpsltpq as lt


def cost(method, sites, stop):
    """Seconds, and the peak MiB of arrays, which is traced in a second run."""
    chain = lt.models.dm_ising(sites, cyclic=True)
    beta = lt.profiles.sine(sites, mean=1.5, amplitude=0.2)

    def run():
        lt.relax(chain, beta, [0, stop], method=method, samples=1, seed=1, paired=False, workers=1)

    start = time.perf_counter()
    run()
    seconds = time.perf_counter() - start
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1024**2


def table(method, cases):
    cost(method, 24, 1)  # imports and caches
    print(f"\n{method}\n sites  time  seconds  ms per site and unit time     MiB  KiB per site")
    for sites, stop in cases:
        seconds, memory = cost(method, sites, stop)
        print(
            f"{sites:6} {stop:5} {seconds:8.1f} {1e3 * seconds / sites / stop:26.2f} "
            f"{memory:7.1f} {1024 * memory / sites:13.0f}",
            flush=True,
        )


def workers():
    chain, beta = lt.models.dm_ising(64, cyclic=True), lt.profiles.sine(64, mean=1.5, amplitude=0.2)
    options = {"method": lt.MPS(max_bond=32, initial_bond=4), "seed": 1, "paired": False}
    print("\n8 samples on a ring of 64, to t = 4, with the start of the workers")
    for count in (1, 2):
        start = time.perf_counter()
        lt.relax(chain, beta, [0, 4], workers=count, **options)
        print(f"workers={count}: {time.perf_counter() - start:.1f} s", flush=True)


if __name__ == "__main__":
    table(lt.MPS(max_bond=32, initial_bond=4), [(100, 4), (300, 4), (1000, 4)])
    ensemble = lt.Ensemble(max_bond=32, companion=False)
    table(ensemble, [(16, 30), (32, 30), (64, 30), (16, 60), (16, 120)])
    workers()
