"""Array libraries other than NumPy, and moving matrix products to their devices and back."""

from collections.abc import Iterator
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
            on_host(self.put(np.ones(1), complex))
        except Exception as error:  # each kind of device fails in its own way
            reason = str(error).strip().partition("\n")[0].rstrip(".")
            raise InputError(
                f"{self.name} cannot use device={shown(self.device)} here: {reason}. Choose "
                "another, or leave device out."
            ) from None

    def put(self, array: Array, dtype: type) -> Any:
        """A device cannot multiply a real array by a complex one, so all have one `dtype`."""
        array = np.array(array, dtype, order="C")
        return ar.do("asarray", array, device=self.device, like=self.name)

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
