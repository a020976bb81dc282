"""The chain that a user writes down."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ..arrays import Array
from ..checks import MOST_SITES, flag, one_of, shown, whole_number
from ..errors import InputError
from .circuit import Circuit, system_of_circuit
from .conserved import Charge
from .energy import EnergyOperators
from .foreign import quimb_keywords, tenpy_keywords
from .formulas import Formula, as_latex, as_text, densities_alone, formulas
from .local import LocalOperator
from .mpo import as_mpo
from .pairs import PairTerm
from .sites import site_from
from .system import System
from .terms import Terms, with_complex_numbers

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator


class Chain:
    """A chain with H = Σ h(n), where h(n) holds every term that starts on site n.

    Args:
        sites: The number of sites, which count from 0.
        terms: Words of up to four one-site operators, with their couplings. `"Z X": 0.2` is
            0.2 Z(n) X(n+1) at every n. A coupling is one number, one for each starting site, or
            `{"repeat": [...]}`. A word of two letters acts on every pair m < n if its coupling is
            `{"strength": 1, "power": 1.5}`, with an optional `"range"`, or `{"pairs": matrix}`.
        cyclic: Close the chain into a ring. An open chain leaves out what runs off its end.
        site: "spin-1/2", "spin-1" and so on, "fermion", "spinful-fermion", "boson-3" for up to
            three bosons, or a mapping from names to your own matrices.
        charges: Conserved quantities besides the energy, each a name with on-site terms, as in
            `{"spin": {"Sz": 1}}`.

    >>> Chain(64, {"Z Z": 0.25, "X": 0.25}, cyclic=True)
    Chain(64, {'Z Z': 0.25, 'X': 0.25}, cyclic=True)

    A notebook shows a chain as formulas, and so does `print`:

    >>> print(Chain(64, {"Z Z": 0.25, "X": 0.25}, cyclic=True))
    A ring of 64 spin-1/2 sites. H is the sum of h(n), and J(n) flows from n-1 into n.
    h(n) = 0.25 Z(n) Z(n+1) + 0.25 X(n)
    J(n) = -0.125 Z(n-1) Y(n)
    """

    def __init__(
        self,
        sites: int,
        terms: Terms,
        *,
        cyclic: bool = False,
        site: str | Mapping[str, ArrayLike] = "spin-1/2",
        charges: Mapping[str, Terms] | None = None,
    ) -> None:
        sites, cyclic = whole_number("sites", sites, 2, MOST_SITES), flag("cyclic", cyclic)
        self._system = System(sites, terms, cyclic, site_from(site), charges)

    @classmethod
    def from_quimb(
        cls, ham: Any, sites: int | None = None, *, charges: Mapping[str, Terms] | None = None
    ) -> Chain:
        """The chain of a quimb `SpinHam1D` on so many sites, or of a `LocalHam1D`.

        Pairs at any distance come as a `LocalHamGen` whose sites are numbers.

        quimb names no conserved charges, so give any as `charges`.

        >>> import quimb.tensor as qtn
        >>> ham = qtn.SpinHam1D(S=1 / 2)
        >>> ham += 2.0, "Z", "Z"
        >>> list(Chain.from_quimb(ham, 8).terms)
        ['Sz Sz']
        """
        return cls(**quimb_keywords(ham, sites), charges=charges)

    @classmethod
    def from_tenpy(cls, model: Any) -> Chain:
        """The chain of a finite TeNPy model, with its conserved charges.

        Sz becomes the charge `spin`, and N becomes `particles`. A periodic model gives a ring.
        A term on two sites may have any range, and any other may span four.
        """
        keywords, is_unfolded = tenpy_keywords(model)
        chain = cls(**keywords)
        chain._system.is_unfolded = is_unfolded
        return chain

    @property
    def sites(self) -> int:
        return self._system.sites

    @property
    def cyclic(self) -> bool:
        return self._system.cyclic

    @property
    def site(self) -> str | dict[str, Array]:
        """The name of the site, or a copy of the matrices that it was given by."""
        return self._system.written_site

    @property
    def terms(self) -> dict[str, Any]:
        """A copy of the terms, with one number for each coupling that is uniform."""
        return self._system.written_terms

    @property
    def charges(self) -> dict[str, dict[str, complex | Array]]:
        return self._system.written_charges

    def density(self, n: int, charge: str = "energy") -> MatrixProductOperator:
        """The energy density h(n), or a charge's density, as a quimb MPO on all sites."""
        return self._as_mpo([self._quantity(charge).densities[self._index(n)]])

    def current(self, n: int, charge: str = "energy") -> MatrixProductOperator:
        """The current from site n−1 into n, so that dh(n)/dt = J(n) − J(n+1)."""
        return self._as_mpo(self._quantity(charge).currents[self._index(n)])

    def hamiltonian(self) -> MatrixProductOperator:
        """H = Σ h(n), as a quimb MPO."""
        return self._as_mpo(self._system.energy.densities)

    def _as_mpo(self, operators: Sequence[LocalOperator]) -> MatrixProductOperator:
        return as_mpo(operators, self.sites, self._system.site)

    def _quantity(self, charge: str) -> EnergyOperators | Charge:
        conserved = self._system.conserved
        return conserved.charges.get(one_of("charge", charge, conserved.names), conserved.energy)

    def _index(self, n: int) -> int:
        return whole_number("n", n, 0, self.sites - 1)

    def _formulas(self) -> tuple[str, list[Formula], int | None]:
        """A caption, the formulas, and the site that they are for unless they hold for any."""
        system = self._system
        caption = (
            f"{'A ring' if self.cyclic else 'An open chain'} of {self.sites} {system.site.name} "
            "sites. H is the sum of h(n), and J(n) flows from n-1 into n."
        )
        if system.pairs:
            sums = (f"{_plain(term.word)}, with {_law_in_words(term)}" for term in system.pairs)
            caption += (
                f" Besides the terms below, h(n) has on n and each later site: {'; '.join(sums)}."
            )
            n = self.sites // 2
            return caption, list(densities_alone(system.terms, system.conserved, n)), n
        written = system.repeated(2 * system.energy.span + 1) if system.is_uniform else system
        n = written.sites // 2
        found = list(formulas(written.terms, written.conserved, n))
        if system.is_uniform:
            return caption, found, None
        return f"{caption} The couplings vary; this is site {n}.", found, n

    def __str__(self) -> str:
        caption, found, n = self._formulas()
        return "\n".join([caption, *(as_text(formula, n) for formula in found)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_markdown_(self) -> str:
        caption, found, n = self._formulas()
        rows = " \\\\\n".join(as_latex(formula, n) for formula in found)
        return f"{caption}\n\n$$\n\\begin{{aligned}}\n{rows}\n\\end{{aligned}}\n$$"

    def __repr__(self) -> str:
        return repr(self._system)


def _plain(word: str) -> str:
    """As code, so that Markdown acts on nothing in it."""
    return f"`{word.replace('`', ' ')}`"


def _law_in_words(term: PairTerm) -> str:
    if not (law := term.law):
        return "a matrix of couplings"
    reach = f" up to a distance of {law['range']}" if "range" in law else ""
    return f"the coupling {law['strength']:.4g} / distance^{law['power']:g}{reach}"


def from_settings(settings: Mapping[str, Any]) -> Chain | Circuit:
    """Undo `System.settings`, as a file holds them."""
    return (Circuit if "gates" in settings else Chain)(**with_complex_numbers(dict(settings)))


def system_of(chain: Chain | Circuit) -> System:
    if isinstance(chain, Circuit):
        return system_of_circuit(chain)
    if not isinstance(chain, Chain):
        raise InputError(f"chain must be a Chain, not {shown(chain)}.")
    return chain._system
