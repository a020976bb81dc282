"""Whether anyone sees what is printed, as opposed to a log."""

import sys


def is_interactive() -> bool:
    """A script may import Jupyter's packages too, so this asks for a running kernel."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
