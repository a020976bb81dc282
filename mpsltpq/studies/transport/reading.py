"""From running integrals at several bonds to each current's regime and coefficients."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...uncertainty.constants import DOUBT_TIMES_BOND, TRUSTED_SHARE
from ...uncertainty.extrapolation import PER_OCTAVE, Curve, Limit, in_bond, in_time, slowness
from ...uncertainty.running_integrals import inverse
from .bond_series import FEWEST_WINDOWS, Aim, Integrals
from .runs import OWN_ERROR

DIFFUSIVE, BALLISTIC, UNSETTLED = "diffusive", "ballistic", "unsettled"
# A running integral that grows as a lower power of time than this may yet settle: it gains under a
# fifth when the time doubles. That of a superdiffusive current grows with the power 1/3.
_SLOWING = 0.25


class Coefficient(NamedTuple):
    """One number, on its way to its limit. Its errors are judged against `scale`."""

    curve: Curve
    scale: Array
    limit: Limit | None
    is_integral: bool = True  # a Drude weight is not

    @property
    def share(self) -> float:
        if self.limit is None:
            return np.inf
        return np.hypot(
            self.limit.uncertainty / (self.scale[self.limit.window] or np.inf), OWN_ERROR
        )

    @property
    def last_known(self) -> int:
        """The last window up to which the bond leaves no doubt about it, or the first."""
        is_known = self.curve.error <= TRUSTED_SHARE / 2 * np.maximum.accumulate(self.scale)
        return max(0, int(np.logical_and.accumulate(is_known[PER_OCTAVE:]).sum()) + PER_OCTAVE - 1)

    @property
    def share_of_time(self) -> float:
        """The part of `share` that longer runs would lower, if it was read at their end."""
        if self.limit is None or self.limit.window < len(self.scale) - 2:
            return 0.0
        return self.limit.time_error / (self.scale[self.limit.window] or np.inf)

    @property
    def wants_time(self) -> bool:
        """Whether longer runs would tell more than a larger bond."""
        curve, limit = self.curve, self.limit
        if limit is not None:
            return bool(self.share_of_time and limit.time_error > limit.bond_error)
        return bool(self.last_known == len(self.scale) - 1 and curve.swing[-1] > curve.blur[-1])

    def growth_exponent(self, window: int) -> float:
        """The power of time with which it has grown over the octave before this window."""
        now, before = self.curve.value[[window, max(window - PER_OCTAVE, 0)]]
        return float(np.log2(now / before)) if now > 0 < before else np.nan


class Reading:
    """`charges` are the places of its currents among all. Its own indices count within those.

    `may_last` says whether the chain conserves anything that could keep a current from decaying.
    """

    def __init__(
        self,
        integrals: Integrals,
        fields: Array,
        charges: list[int],
        may_last: Callable[[], bool],
        has_energy: bool = True,
    ) -> None:
        self._may_last, self._both = may_last, np.stack([integrals.onsager, integrals.by_kernel])
        self.beta = float(fields[0]) if has_energy else 0.0
        self.has_energy = has_energy and charges[0] == 0
        self.integrals, self.fields, self.charges = integrals, fields, charges
        self.count = integrals.onsager.shape[-1]
        self.onsager = self._matrix(self._both)
        weights = (in_bond(integrals.bonds, integrals.drude_weight[..., a, a]) for a in self._all)
        self.drude_weights = [
            Coefficient(c, abs(c.value), in_time(c, abs(c.value)), is_integral=False)
            for c in weights
        ]

    @property
    def _all(self) -> range:
        return range(self.count)

    def _of(self, values: Array, bound: Array | None = None) -> Coefficient:
        """`values` and `bound` are first over the plain integrals and those by the kernel."""
        curve = in_bond(self.integrals.bonds, values[0])
        by_kernel = in_bond(self.integrals.bonds, values[1], is_integral=False)
        scale = np.abs(curve.value)
        if bound is not None:
            scale = np.maximum(scale, np.abs(bound[0, :, -1]).mean(axis=0))
        if limit := in_time(curve, scale, by_kernel):
            least = self.least_share(curve, limit.value) * scale[limit.window]
            limit = limit._replace(bond_error=max(limit.bond_error, least))
        return Coefficient(curve, scale, limit)

    def least_share(self, curve: Curve, whole: float) -> float:
        """The doubt that the bond leaves in an integral, however well its runs agree."""
        windows = self.integrals.windows
        own = slowness(windows, curve.value, whole, windows[0])
        return own * DOUBT_TIMES_BOND / float(self.integrals.bonds[-1])

    def _matrix(self, values: Array) -> dict[tuple[int, int], Coefficient]:
        roots = np.sqrt(np.abs(np.diagonal(values, axis1=-2, axis2=-1)))
        return {
            (a, b): self._of(values[..., a, b], None if a == b else roots[..., a] * roots[..., b])
            for a in self._all
            for b in self._all
        }

    @cached_property
    def regimes(self) -> list[str]:
        found = []
        for a, weight in enumerate(self.drude_weights):
            lasts = weight.limit and weight.limit.uncertainty < TRUSTED_SHARE * weight.limit.value
            own = self.onsager[a, a].limit
            if lasts:
                found.append(BALLISTIC if self._may_last() else UNSETTLED)
            elif not own or own.value < own.uncertainty:
                found.append(UNSETTLED)
            else:  # truncation is not integrable, and levels off any current that flows at all
                found.append(UNSETTLED if own.value and self._may_last() else DIFFUSIVE)
        return found

    @cached_property
    def derived(self) -> dict[tuple[str, int], Coefficient]:
        """Those that need the whole matrix, by name and charge.

        Each is extrapolated by itself, since the errors of the entries largely cancel in it. The
        energy that a charge carries is a ratio of entries, and may settle long before they do.
        """
        onsager, chi = self._both, self.integrals.susceptibility
        found, all_decay = {}, set(self.regimes) == {DIFFUSIVE}
        if all_decay:
            diffusion, plain = onsager @ inverse(chi), onsager / np.where(chi == 0, np.inf, chi)
            for a in self._all:
                found["diffusivity", a] = self._of(diffusion[..., a, a], plain[..., a, a])
        if self.has_energy and self.count > 1 and BALLISTIC not in self.regimes:
            carried = (inverse(onsager[..., 1:, 1:]) @ onsager[..., 1:, :1])[..., 0]
            left = onsager[..., 0, 0] - np.sum(onsager[..., 0, 1:] * carried, axis=-1)
            found |= {("thermal_conductivity", 0): self._of(left)} if all_decay else {}
            for a in self._all[1:]:
                bound = np.sqrt(np.abs(left / np.maximum(onsager[..., a, a], 1e-300)))
                found["carried_energy", a] = self._of(carried[..., a - 1], bound)
        return found

    def own(self, a: int) -> Coefficient:
        """The one that tells of this current."""
        return self.drude_weights[a] if self.regimes[a] == BALLISTIC else self.onsager[a, a]

    @cached_property
    def _wanted(self) -> list[Coefficient]:
        own = [self.own(a) for a in self._all]
        for a in (a for a in self._all if self.regimes[a] == UNSETTLED):
            weight = self.drude_weights[a]
            is_level = weight.curve.swing[-1] < TRUSTED_SHARE * weight.curve.value[-1]
            own[a] = (weight if is_level and self._may_last() else own[a])._replace(limit=None)
        return [*own, *self.derived.values()]

    @property
    def share(self) -> float:
        """The largest uncertainty, over what it is judged against."""
        return max(each.share for each in self._wanted)

    def is_far_from_settling(self, accuracy: float) -> bool:
        """Whether that holds for all that falls short of this accuracy."""
        short = [each for each in self._wanted if each.share > accuracy]
        return all(each.limit is None and self._is_far(each) for each in short)

    def _is_far(self, wanted: Coefficient) -> bool:
        """The integral of an integrable chain never settles, though its Drude weight may."""
        grows = wanted.growth_exponent(wanted.last_known) > _SLOWING
        return grows or (wanted.is_integral and self._may_last())

    def next_aim(self, reached: Aim, accuracy: float) -> Aim:
        """More time, or else the next bond, for as long as its runs are of any use."""
        short = [each for each in self._wanted if each.share > accuracy]
        if any(each.wants_time for each in short):
            return reached._replace(windows=reached.windows + PER_OCTAVE)
        # Time that the accuracy will need anyway is cheapest to add while the bonds are small.
        if any(each.share_of_time > accuracy for each in short):
            return reached._replace(windows=reached.windows + PER_OCTAVE // 2)
        # A window counts only in view of later ones, so the runs go on past it.
        needed = max(
            (each.limit.window if each.limit else each.last_known) + 1 + PER_OCTAVE
            for each in self._wanted
        )
        return Aim(reached.top + 1, min(max(needed, FEWEST_WINDOWS), reached.windows))
