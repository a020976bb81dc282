"""Whether a signal shows through sampling noise."""

import math

import numpy as np

from ..arrays import Array

# A signal shows well once its peak stands this many error bars high.
_WELL_SHOWN = 5
# A mean square below this share of the noise's cannot be told from none.
_RESOLUTION = 0.25


def samples_to_show(sizes: Array, errors: Array, samples: int) -> int:
    """0 if some value stands clear of the noise, or else about the samples that it takes."""
    known = np.isfinite(sizes) & np.isfinite(errors)
    sizes, errors = sizes[known], errors[known]
    if not errors.any():
        return 0
    # A single error bar from a few samples may be small by chance.
    typical = float(np.sqrt(np.mean(errors**2)))
    by_chance = math.sqrt(2 * math.log(max(sizes.size, 8)))
    if np.any(sizes > (1 + by_chance) * np.maximum(errors, typical)):
        return 0
    peak_squared = 2 * max(float(np.mean(sizes**2)) - typical**2, _RESOLUTION * typical**2)
    needed = max(samples * _WELL_SHOWN**2 * typical**2 / peak_squared, 2 * samples)
    digits = 10 ** int(math.log10(needed))
    return digits * math.ceil(needed / digits)
