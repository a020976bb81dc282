"""The table of `mpsltpq validate`."""

import numpy as np

from ..methods.settings import MPS
from ..model.models import dm_ising
from ..model.profiles import sine
from ..studies.cross_validate import COMPARISON_HEADER, comparison_row, cross_validate

_SIZES, _QUICK_SIZES = (12, 14, 16, 18, 20), (12, 16)


def print_validation(quick: bool, max_bond: int, seed: int, workers: int | None) -> bool:
    """Print a row for each chain as it finishes, and return whether all passed."""
    method = MPS(max_bond=max_bond)
    print(f"MPS at bond {max_bond} against dense vectors: the paper's chain and profile")
    if not quick:
        print(f"On {_SIZES[0]} sites its averages must also agree with the full trace.")
    print(f"sites  layout  to time  {COMPARISON_HEADER}")
    passed = []
    for sites in _QUICK_SIZES if quick else _SIZES:
        for cyclic in (False, True):
            stop = 4 if quick else 8 if cyclic else 10
            chain, beta = dm_ising(sites, cyclic=cyclic), sine(sites, mean=1.5, amplitude=0.2)
            times = np.arange(0, stop + 1, 4 if quick else 2)
            exact = not quick and sites == _SIZES[0]
            result = cross_validate(
                chain, beta, times, exact=exact, method=method, seed=seed, workers=workers
            )
            row = f"{sites:5}  {result.attrs['layout']:6} {stop:8}  {comparison_row(result)}"
            print(row, flush=True)
            passed.append(bool(result["passed"]))
    print(f"{sum(passed)} of {len(passed)} chains passed.")
    return all(passed)
