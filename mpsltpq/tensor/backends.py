"""Array libraries other than NumPy, and moving trains to their devices and back."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import autoray as ar
import numpy as np

from ..arrays import Array
from ..checks import shown
from ..errors import InputError
from .threads import cores

BACKENDS = ("numpy", "torch")


@dataclass(frozen=True)
class Backend:
    name: str
    device: str | None

    def require_usable(self) -> None:
        try:
            import_module(self.name)
        except ImportError:
            raise InputError(
                f"backend={self.name!r} needs that package, which is not installed. Install it, or "
                "leave backend out."
            ) from None
        try:
            on_host(self.put(np.ones(1, complex)))
        except Exception as error:  # each kind of device fails in its own way
            reason = str(error).strip().partition("\n")[0].rstrip(".")
            raise InputError(
                f"{self.name} cannot use device={shown(self.device)} here: {reason}. Choose "
                "another, or leave device out."
            ) from None

    def put(self, array: Any) -> Any:
        if not isinstance(array, np.ndarray):
            return array
        return ar.do("asarray", np.array(array, order="C"), device=self.device, like=self.name)

    @contextmanager
    def working(self) -> Iterator[None]:
        """With the cores that this calculation may use."""
        library = import_module(self.name)
        before = library.get_num_threads()
        library.set_num_threads(cores())
        try:
            yield
        finally:
            library.set_num_threads(before)


def on_host(array: Any) -> Array:
    return array if isinstance(array, np.ndarray) else array.cpu().resolve_conj().numpy()


def gathered(groups: Sequence[Sequence[Any]]) -> Iterator[list[float]]:
    """Real scalars on a device, in one transfer for all of them."""
    stacked = ar.do("stack", [ar.astype(each, "float64") for group in groups for each in group])
    values = iter(on_host(stacked).tolist())
    return ([next(values) for _ in group] for group in groups)
