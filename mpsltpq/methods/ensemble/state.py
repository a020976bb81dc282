"""One density operator as an MPS."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np

from ...arrays import Array, Arrays, QuimbMPS
from ...errors import InputError, NumericalError
from ...model.local import LocalOperator
from ...model.protocols.dynamics import OwnState
from ...tensor.matrix_product import MatrixProduct
from ...tensor.overlap import joined_cells, moved_overlaps
from ...tensor.sectors.matrix_product import SectorMPS
from ...tensor.sitewise import Traces
from ...tensor.threads import blas_threads
from ...tensor.traces import attach_traces, local_log_trace, traces_of
from ..interface import disturbance
from ..memory import require_memory
from ..pair_means import from_ordered
from ..tensor_solver import Evolving, TensorSolver, TensorState
from ..vectors import by_site
from .operator_basis import as_coefficients, trace_weights
from .representation import density_matrix, local_values, ring_values, with_source
from .sectors import in_hermitian_basis

# Per site, with each density in units of its size. A sound run stays a hundred times below these.
_RUNAWAY_DENSITY, _RUNAWAY_LOG_TRACE = 0.05, 1e-4
# What real time must keep. The two logs differ only where a loop is read as the finite ring.
CONSERVED = ("log_z", "log_trace", "mean_densities")


class EnsembleState(TensorState):
    """`first` holds the `CONSERVED` values of the state that it has evolved from."""

    def __init__(
        self,
        solver: TensorSolver,
        evolving: Evolving,
        time: float = 0.0,
        first: Arrays | None = None,
    ) -> None:
        super().__init__(solver, evolving, time)
        self._first = first
        self._closes = solver.resolution.is_closed_loop

    @property
    def log_z(self) -> float:
        if self.is_ring or self._closes:
            return self._ring[1]
        if self.solver.dynamics.counting_field:
            return local_log_trace(self.finished())
        return (
            float(self._first["log_z"])
            if self._first
            else local_log_trace(self.evolving.mps.on_host())
        )

    def unsure_log_z(self, coldness: float) -> float:
        """What a closed loop may lack of log Z, at this β times the size of h(n).

        A loop is cut blind to what wraps round it. Once the amplitude that it has lost, times the
        spread of K, nears 1, every bond has lost most of that, and the gap between two is no guide.
        """
        mps = self.finished()
        lost = self.solver.system.sites * coldness * math.sqrt(mps.discarded.max())
        return abs(self.log_z - local_log_trace(mps)) * min(lost, 1) ** 2

    @property
    def profiles(self) -> Array:
        return self._ring[0] if self.is_ring or self._closes else self._local

    @cached_property
    def _local(self) -> Array:
        solver = self.solver
        return solver.shaped(local_values(self.finished(), solver, solver.measured))

    @cached_property
    def _ring(self) -> tuple[Array, float]:
        values, log_z = ring_values(self.finished(), self.solver, self.solver.measured)
        return self.solver.shaped(values), log_z

    def expectations(self, operators: Sequence[LocalOperator]) -> Array:
        if self.is_ring or self._closes:
            return ring_values(self.finished(), self.solver, operators)[0]
        return local_values(self.finished(), self.solver, operators)

    def pair_means(
        self, firsts: Sequence[LocalOperator], seconds: Sequence[LocalOperator]
    ) -> Array:
        solver, site, traces = self.solver, self.solver.energy.site, self._sitewise()

        def ordered(a: Array, b: Array, odd: bool) -> Array:
            string = np.diag(site.parity(1)) if odd and not solver.odd else np.eye(site.dimension)
            # The graded basis holds the string, and a phase for each pair of odd operators.
            first = -1j * a if odd and solver.odd else a @ string
            a, b, string = map(trace_weights, (first, b, string))
            return traces.ordered_means(a, b, string, solver.layout.kind == "loop")

        with blas_threads(1):
            return from_ordered(ordered, self, firsts, seconds)

    def shots(self, count: int, rng: np.random.Generator) -> Array:
        if self.solver.layout.kind == "loop":
            raise InputError(f"{self.solver.caveat} It has no shots: leave the chain open.")
        return self._sitewise().shots(count, rng)

    def _sitewise(self) -> Traces:
        layout, unit = self.solver.layout, np.eye(self.solver.energy.dimension)
        ends = traces_of(self.finished().bonds[0])
        whole = self.as_start() if layout.kind == "folded" else self.finished()
        projectors = trace_weights(unit[:, :, None] * unit).real
        return Traces(by_site(whole.tensors, layout.dimension, is_open=False), *ends, projectors)

    def overlaps(self, others: Sequence[Self], sites: range, offsets: Array) -> Array:
        own, states = self.finished(), [other.finished() for other in others]
        with blas_threads(1):
            cells = joined_cells(own, sites)
            return np.array([moved_overlaps(own, cells, mps, offsets) for mps in states])

    def to_dense(self) -> Array:
        """The density matrix, with trace 1, site 0 most significant and spin up first."""
        layout = self.solver.layout
        if layout.kind == "loop":
            raise InputError(f"{self.solver.caveat} It has no density matrix: raise max_bond.")
        needed = 48 * layout.dimension**layout.sites
        require_memory(needed, f"A density matrix for {layout.sites} sites", "Use expect().")
        rho = density_matrix(self.finished(), self.solver)
        return rho / np.trace(rho)

    def to_mps(self) -> QuimbMPS:
        raise InputError("An Ensemble state is mixed, so it has no MPS. Prepare it with MPS.")

    def entanglement(self) -> Array:
        raise InputError("An Ensemble state is mixed, so it has no entanglement entropy. Use MPS.")

    def as_start(self) -> OwnState:
        if self.solver.layout.kind != "folded":
            return OwnState.of(self.finished().tensors, mixed=True)
        coefficients = as_coefficients(self.to_dense(), self.solver.energy.dimension)
        return OwnState.of([coefficients.reshape(1, -1, 1)], mixed=True)

    def packed(self) -> Arrays:
        return self.evolving.packed() | self._conserved | {"time": np.array(self.time)}

    @cached_property
    def _conserved(self) -> Arrays:
        if self._first:
            return self._first
        own = (
            self.log_z,
            local_log_trace(self.evolving.mps.on_host()),
            self.profiles[0].mean(axis=1),
        )
        return dict(zip(CONSERVED, map(np.array, own), strict=True))

    def to_change(self) -> MatrixProduct:
        return self.solver.stepper.settled(self.evolving).on_host()

    def holding(self, mps: MatrixProduct) -> Self:
        attach_traces(mps)
        return type(self)(self.solver, Evolving(mps))

    def disturbed(self, source: LocalOperator) -> tuple[Self, ...]:
        def change(phase: complex, mps: MatrixProduct) -> MatrixProduct:
            centred = source.less(local_values(dense := mps.dense(), self.solver, [source])[0])
            changed = with_source(dense, self.solver, centred.scaled(phase * disturbance(source)))
            return changed if dense is mps else self.solver.in_blocks(changed)

        return tuple(self.changed((source, phase), partial(change, phase)) for phase in (1, 1j))

    def evolved(self, time: float) -> Self:
        if not time:
            return self
        evolving = self.evolving
        if self.solver.dynamics.jumps and evolving.time:
            # Baths spoil the canonical form, which steers the truncation.
            mps = evolving.mps.on_host().copy()
            self.solver.canonicalise(mps, accuracy=1e-2)
            attach_traces(mps)
            evolving = evolving._replace(mps=mps)
        later = self.solver.stepper.evolved(evolving, time)
        return type(self)(self.solver, later, self.time + time, self._conserved)

    @property
    def fills_bond(self) -> bool:
        mps, most = self.evolving.mps, self.solver.resolution.max_bond
        # In real time a bond grows freely until it has to be cut, which marks it as reserved.
        cut = [len(t) for t, bond in zip(mps.tensors, mps.bonds, strict=True) if bond.reserved]
        # Charged states of an operator come in pairs, so its blocks may leave one place empty.
        largest = max(cut, default=0 if self.time else mps.largest_bond)
        return most - isinstance(mps, SectorMPS) <= largest <= most

    def finished(self) -> MatrixProduct:
        """The dense MPS at this very time."""
        dimension = self.solver.energy.dimension
        return self.remembered("finished", lambda: in_hermitian_basis(self.to_change(), dimension))

    def require_sound(self) -> None:
        conserved, densities = self.solver.conserved, self.profiles[0]
        energy, margins = conserved.energy, _RUNAWAY_DENSITY * conserved.sizes
        # No eigenvalue of a density is further from its mean than the norm of its traceless part.
        states = energy.dimension**energy.span * (energy.sites if energy.pairs else 1)
        widest = conserved.site_sizes * math.sqrt(states) + margins[:, None]
        drifts = densities.mean(axis=1) - self._conserved["mean_densities"]
        log_trace = local_log_trace(self.evolving.mps.on_host())
        trace_drift = (log_trace - self._conserved["log_trace"]) / energy.sites
        if not (inside := np.all(np.abs(densities - conserved.offsets) <= widest, axis=1)).all():
            fault = f"the {conserved.names[np.argmin(inside)]} on a site left its possible range"
        elif self.solver.dynamics.conserves and not (kept := np.abs(drifts) <= margins).all():
            worst = np.argmin(kept)
            fault = f"the {conserved.names[worst]} per site moved by {drifts[worst]:.2g}"
        elif not (self.solver.dynamics.counting_field or abs(trace_drift) <= _RUNAWAY_LOG_TRACE):
            fault = f"the log of the trace per site moved by {trace_drift:.2g}"
        else:
            return
        raise NumericalError(
            f"Ensemble became unstable by time {self.time:g}: {fault}. Raise max_bond or lower dt."
        )


class GeneralOperator(EnsembleState):
    """It is no density operator, so it has no traces on its bonds and nothing to conserve."""

    def holding(self, mps: MatrixProduct) -> Self:
        return type(self)(self.solver, Evolving(mps))

    def packed(self) -> Arrays:
        return self.evolving.packed() | {"time": np.array(self.time)}

    def evolved(self, time: float) -> Self:
        later = self.solver.stepper.evolved(self.evolving, time) if time else self.evolving
        return type(self)(self.solver, later, self.time + time)

    def require_sound(self) -> None:
        """The sweep itself reports a norm that is not finite."""
