"""The methods as users give them: small immutable values that hold checked settings."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from ..checks import flag, one_of, positive_number, real_number, shown, whole_number
from ..errors import InputError
from ..tensor.backends import BACKENDS
from ..tensor.trotter import ORDERS

DEFAULT_TOLERANCE = 2e-3
# Weights below this are rounding in single precision, and would only fill the bond.
_SINGLE_CUTOFF = 1e-12


class Method:
    """A frozen dataclass of checked settings."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __repr__(self) -> str:
        changed = [f.name for f in fields(self) if getattr(self, f.name) != f.default]
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in changed)
        return f"{type(self).__name__}({settings})"


def store(method: Method, **checked: Any) -> None:
    """Keep checked settings, from the `__post_init__` of a frozen dataclass."""
    for name, value in checked.items():
        object.__setattr__(method, name, value)


@dataclass(frozen=True, kw_only=True, repr=False)
class TensorMethod(Method):
    """What `MPS` and `Ensemble` share."""

    default_cutoff: ClassVar[float]

    max_bond: int = 64
    cutoff: float | None = None
    order: int = 4
    dt: float | None = None
    tolerance: float | None = None
    companion: bool = True
    symmetric: bool | None = None
    backend: str = "numpy"
    device: str | None = None

    def __post_init__(self) -> None:
        store(
            self,
            max_bond=whole_number("max_bond", self.max_bond, 1, 2**31),
            order=whole_number("order", self.order, 0),
            dt=None if self.dt is None else positive_number("dt", self.dt),
            companion=flag("companion", self.companion),
            symmetric=None if self.symmetric is None else flag("symmetric", self.symmetric),
        )
        if self.cutoff is not None:
            store(self, cutoff=real_number("cutoff", self.cutoff))
        if self.tolerance is not None:
            store(self, tolerance=positive_number("tolerance", self.tolerance))
        store(self, backend=one_of("backend", self.backend, BACKENDS))
        store(self, device=None if self.device is None else str(self.device))
        if self.backend == "numpy" and self.device not in (None, "cpu"):
            raise InputError(f'NumPy has no device {shown(self.device)}. Give backend="torch" too.')
        if self.backend != "numpy" and self.symmetric:
            raise InputError("Symmetric tensors are for NumPy alone. Leave out one of the two.")
        if self.order not in ORDERS:
            raise InputError(f"order must be 2 or 4, not {shown(self.order)}.")
        if self.cutoff is not None and not 0 <= self.cutoff < 1:
            raise InputError(f"cutoff must be at least 0 and below 1, not {shown(self.cutoff)}.")


@dataclass(frozen=True, kw_only=True, repr=False)
class MPS(TensorMethod):
    """lTPQ matrix product states: any length, until entanglement outgrows `max_bond`.

    Args:
        max_bond: The largest bond dimension. The trusted time grows with it, and the cost grows
            with its cube.
        cutoff: The relative weight that a bond may drop even when it has room. By default it is
            1e-10. `relax` takes up to 1e-8 for a strong profile, and it is far less where the
            bond holds any state of the chain.
        order: The order of the Trotter splitting, 2 or 4.
        dt: The longest Trotter step. By default it follows the size of h(n).
        initial_bond: The bond dimension of the random state. A larger one is less noisy, but
            fills `max_bond` sooner. The default is `max_bond` / 16, and at least 2.
        tolerance: If given, trust also ends where `truncation_error` passes this share of the size
            of h(n). One below 0.002 shortens the default step too.
        precision: "single" holds the tensors in complex64 during real time, which is faster at
            large bonds. Norms and weights stay in double.
        companion: Run every fourth sample again at half the bond, and once more with longer
            steps, to measure the errors. Without that each `_uncertainty` is NaN.
        symmetric: Keep only the blocks of each tensor that conserve the chain's charges. That is
            much faster at large bonds, but needs another random start, which is noisier. By
            default only a state of your own is held so, where that is possible and faster.
        backend: "torch" cools and evolves in PyTorch, with dense tensors. Results are NumPy's.
        device: Where that backend works, such as "cuda". By default its own default.

    >>> MPS(max_bond=128)
    MPS(max_bond=128)
    """

    default_cutoff = 1e-10

    initial_bond: int | None = None
    precision: str = "double"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("precision", self.precision, ("double", "single"))
        if self.precision == "single" and self.cutoff is not None and self.cutoff < _SINGLE_CUTOFF:
            raise InputError(
                f"Single precision cannot resolve cutoff={self.cutoff:g}. Give at least "
                f"{_SINGLE_CUTOFF:g}, or use double precision."
            )
        if self.precision == "single" and self.symmetric:
            raise InputError("Symmetric tensors are in double precision. Leave out one of the two.")
        if self.initial_bond is not None:
            name = f"With max_bond={self.max_bond}, initial_bond"
            store(self, initial_bond=whole_number(name, self.initial_bond, 1, self.max_bond))


@dataclass(frozen=True, kw_only=True, repr=False)
class Ensemble(TensorMethod):
    """The density operator that lTPQ states sample: any length, long times and no sampling noise.

    A ring too large for `max_bond` to hold exactly stands for the infinite chain with its period.

    Args:
        max_bond: The largest bond dimension. The cost grows with its cube.
        cutoff: The relative weight that a bond may drop even when it has room. By default it is
            1e-14, and far less where the bond holds any state of the chain.
        order: The order of the Trotter splitting, 2 or 4.
        dt: The longest Trotter step. By default it follows the couplings.
        tolerance: If given, trust also ends where `truncation_error` passes this share of the size
            of h(n). One below 0.002 shortens the default step too.
        companion: Run again at about half the bond, and once more with longer steps, to measure
            the errors. Without that they are NaN, and no time is `trusted`.
        symmetric: Keep only the blocks of each tensor that conserve the chain's charges. By
            default that is done where it is possible and faster.
        backend: "torch" cools and evolves in PyTorch, with dense tensors. Results are NumPy's.
        device: Where that backend works, such as "cuda". By default its own default.
    """

    # Expectations are linear in an operator, so its errors go as the root of a dropped weight.
    default_cutoff = 1e-14


@dataclass(frozen=True, kw_only=True, repr=False)
class Dense(Method):
    """Dense state vectors: exact at any time, for up to about 26 spins.

    Args:
        recipe: "chebyshev" is accurate to rounding. "paper" cools by Taylor series and evolves
            by Runge–Kutta, as arXiv:2106.12777 does. It is far slower, and serves as a check.
        dt: The Runge–Kutta step of the "paper" recipe, or under a drive the time between the
            readings from which the work is summed. By default it follows the couplings.
    """

    recipe: str = "chebyshev"
    dt: float | None = None

    def __post_init__(self) -> None:
        one_of("recipe", self.recipe, ("chebyshev", "paper"))
        if self.dt is not None:
            store(self, dt=positive_number("dt", self.dt))


@dataclass(frozen=True, kw_only=True, repr=False)
class Exact(Method):
    """The trace over the whole basis, with no noise and no truncation.

    It suits up to about 4,096 states, such as 12 spins, and more where a charge splits them into
    sectors. With baths it suits about 1,024.
    """


METHODS: dict[str, type[Method]] = {
    "mps": MPS,
    "dense": Dense,
    "ensemble": Ensemble,
    "exact": Exact,
}


def checked_method(method: object) -> Method:
    if not isinstance(method, Method):
        raise InputError(
            "method must be MPS(), Ensemble(), Dense() or Exact(), with its brackets, not "
            f"{shown(method)}."
        )
    return method


def method_settings(method: Method) -> dict[str, Any]:
    """As a study file gives them. Where it runs is left out, as work may go on elsewhere."""
    name = next(name for name, kind in METHODS.items() if isinstance(method, kind))
    keys = [field.name for field in fields(method) if field.name not in ("backend", "device")]
    return {"name": name} | {key: getattr(method, key) for key in keys}
