"""All conserved densities of a chain, as one list with the energy first."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from .charges import Charge
from .energy import EnergyOperators, sizes_of
from .local import LocalOperator


class Conserved:
    """K = Σ fields[a, n] c_a(n), where `fields[0]` is β and each further row is −βμ of a charge."""

    def __init__(self, energy: EnergyOperators, charges: Mapping[str, Charge]) -> None:
        self.energy, self.charges = energy, charges
        self._all: list[EnergyOperators | Charge] = [energy, *charges.values()]
        self.densities = [each.densities for each in self._all]
        self.names = ["energy", *charges]
        self.current_names = ["current", *(f"{name}_current" for name in charges)]
        self.field_names = ["beta", *(f"{name}_beta_mu" for name in charges)]
        self.sizes = np.array([each.size for each in self._all])
        self.site_sizes = np.array([each.site_sizes for each in self._all])
        self.offsets = np.array(
            [
                [np.trace(c.matrix).real / len(c.matrix) for c in each.densities]
                for each in self._all
            ]
        )

    @cached_property
    def currents(self) -> list[list[list[LocalOperator]]]:
        """The parts of each current, by charge and site."""
        return [each.currents for each in self._all]

    @cached_property
    def speed(self) -> float:
        """The sites per unit time at which the quickest density first spreads, as an rms."""
        pairs = zip(self.currents, self.site_sizes, strict=True)
        return float(max(sizes_of(currents).max() / sizes.max() for currents, sizes in pairs))

    @cached_property
    def _sums(self) -> list[list[LocalOperator]]:
        densities = [[density] for each in self._all for density in each.densities]
        return densities + [parts for by_site in self.currents for parts in by_site]

    @cached_property
    def measured(self) -> list[LocalOperator]:
        """The operators whose values `shaped` takes."""
        return [part for parts in self._sums for part in parts]

    def shaped(self, values: Array) -> Array:
        """Values over (density or current, charge, site)."""
        firsts = np.cumsum([0, *map(len, self._sums[:-1])])
        return np.add.reduceat(values.real, firsts).reshape(2, len(self._all), -1)

    def total_current(self, index: int) -> list[LocalOperator]:
        return [part for parts in self.currents[index] for part in parts]

    def fields(self, weights: Array) -> Array:
        """Take a profile of β alone as fields with no chemical potential."""
        rows = np.atleast_2d(weights)
        return np.pad(rows, ((0, len(self._all) - len(rows)), (0, 0)))

    def weighted(self, weights: Array) -> list[LocalOperator]:
        """The parts of K, for fields or for β alone."""
        beta, *others = np.atleast_2d(weights)
        parts = self.energy.weighted(beta)
        for row, charge in zip(others, self.charges.values(), strict=False):
            parts += [density.scaled(row[density.start]) for density in charge.densities]
        return parts

    def as_energy(self, differences: Array) -> float:
        """The largest of differences over (charge, site), each scaled to the size of h(n)."""
        return float((np.abs(differences).max(axis=-1) * self.sizes[0] / self.sizes).max())

    @property
    def active(self) -> Array:
        """A field has no meaning where its density is a constant, as h(n) may be at an end."""
        return self.site_sizes > 1e-12 * self.sizes[:, None]

    def named(self, fields: Array, rows: Sequence[int] | None = None) -> dict[str, Any]:
        """β and each βμ, under their names in results.

        The first axis of `fields` is over all densities, or over the `rows` among them.
        """
        places = range(len(self._all)) if rows is None else rows
        pairs = zip(places, fields, strict=True)
        return {self.field_names[row]: 0 - field if row else field for row, field in pairs}

    def from_named(self, named: Mapping[Any, Any]) -> Array:
        """Undo `named`."""
        beta, *others = (np.asarray(named[name]) for name in self.field_names)
        return np.array([beta, *(-row for row in others)])

    def keywords(self, fields: Array) -> dict[str, Any]:
        """The arguments that give these fields."""
        pairs = zip(self.charges, fields[1:], strict=True)
        potentials = {name: 0 - row for name, row in pairs if row.any()}
        return {"beta": fields[0]} | ({"beta_potentials": potentials} if potentials else {})
