"""Quantum hydrodynamics on long chains, from local thermal pure quantum states.

The names in `__all__` are the public interface. Every submodule is private.
"""

import lazy_loader

# The names are listed in __init__.pyi. Each is imported on first use, so that the command line and
# the workers start quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
