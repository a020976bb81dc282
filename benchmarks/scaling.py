"""Time and peak memory against length and time, on one core.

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
    cost(method, 16, 1)  # imports and caches
    print(f"\n{method}\n sites  time  seconds  ms per site and unit time     MiB  KiB per site")
    for sites, stop in cases:
        seconds, memory = cost(method, sites, stop)
        print(
            f"{sites:6} {stop:5} {seconds:8.1f} {1e3 * seconds / sites / stop:26.2f} "
            f"{memory:7.1f} {1024 * memory / sites:13.0f}",
            flush=True,
        )


if __name__ == "__main__":
    table(lt.MPS(max_bond=32, initial_bond=4), [(100, 4), (300, 4), (1000, 4)])
    ensemble = lt.Ensemble(max_bond=32, companion=False)
    table(ensemble, [(24, 40), (48, 40), (96, 40), (24, 80), (24, 160)])
