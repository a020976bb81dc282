"""Peak memory against the size of the state, each run in a process of its own."""

import re
import time
import warnings
from pathlib import Path

from joblib.externals.loky import ProcessPoolExecutor

import mpsltpq as lt
from mpsltpq.running.state import inner_state

from .timing import paper

MIB = 1024**2


def peak():
    """From Linux itself, since `getrusage` would count the peak of the parent."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def added_peak(work):
    """The most that `work` adds to the resident size."""
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from the present size
    before = peak()
    work()
    return peak() - before


def own_size(state):
    """The bytes of the tensors and bond weights of each MPS."""
    states = [run.evolving.mps for run in (inner_state(state), *state._rough)]
    arrays = [a for mps in states for a in (*mps.tensors, *(b.weight for b in mps.bonds))]
    return sum(array.nbytes for array in arrays)


def warm_up(method):
    if isinstance(method, lt.MPS):
        return lt.MPS(max_bond=4)
    return lt.Ensemble(max_bond=16) if isinstance(method, lt.Ensemble) else method


def measured(method, sites, stop):
    warnings.simplefilter("ignore")
    options = {"method": method, "samples": 1, "seed": 1, "paired": False, "workers": 1}
    # The start-up cost is that of the smallest run that loads the same code.
    lt.relax(*paper(min(sites // 2, 48), cyclic=True), [1], **options | {"method": warm_up(method)})
    start_up, start = peak(), time.perf_counter()
    lt.relax(*paper(sites, cyclic=True), [0, stop / 2, stop], **options)
    seconds, used = time.perf_counter() - start, peak() - start_up
    if isinstance(method, lt.Dense):
        return seconds, start_up, used, 16 * 2**sites
    state = lt.prepare(*paper(50, cyclic=True), method=method, seed=1).evolve(stop)
    return seconds, start_up, used, own_size(state) * sites / 50


def memory():
    """One sample of relax on the paper's ring. Memory is the peak resident size of the process."""
    mps, ensemble = lt.MPS(max_bond=32, initial_bond=4), lt.Ensemble(max_bond=32)
    cases = [(method, sites, 4) for method in (mps, ensemble) for sites in (100, 1000)]
    print(f"{'':36} sites  seconds   MiB: start-up    added    state  added / state")
    for method, sites, stop in [*cases, (lt.Dense(), 24, 1)]:
        with ProcessPoolExecutor(1) as pool:
            seconds, start_up, used, size = pool.submit(measured, method, sites, stop).result()
        print(
            f"{method!r:36} {sites:5} {seconds:8.1f} {start_up / MIB:15.0f} {used / MIB:8.0f} "
            f"{size / MIB:8.1f} {used / size:14.1f}",
            flush=True,
        )
