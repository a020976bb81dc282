"""Named chains."""

from numpy.typing import ArrayLike

from ..checks import numbers
from .chain import Chain

__all__ = ["dm_ising"]


def dm_ising(
    sites: int,
    *,
    jz: ArrayLike = 0.2,
    d: ArrayLike = 0.2,
    gamma: ArrayLike = 0.2,
    b: ArrayLike = -0.2,
    cyclic: bool = False,
) -> Chain:
    """The Ising chain with a Dzyaloshinskii–Moriya term, from arXiv:2106.12777.

    In Pauli matrices, h(n) = jz Z Z + d (Z X − X Z) + gamma X + b Z. The defaults are the
    paper's, for which energy is the only conserved charge.
    """
    terms = {"Z Z": jz, "Z X": d, "X Z": -numbers("d", d), "X": gamma, "Z": b}
    return Chain(sites, terms, cyclic=cyclic)
