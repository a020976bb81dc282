"""Updates as single compiled calls. numba is slow to import, so these load only when needed."""

import os


def can_compile() -> bool:
    """numba's own switch leaves every function to the interpreter, which cannot call BLAS."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0").strip() in ("", "0")
