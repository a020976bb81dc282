"""Array libraries other than NumPy, and moving matrix products to their devices and back."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Self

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
    device: str

    @classmethod
    def of(cls, name: str, device: str | None) -> Self:
        """The default device belongs to the calling thread, so it is read here for all workers."""
        try:
            library = import_module(name)
        except ImportError:
            raise InputError(
                f"backend={name!r} needs that package, which is not installed. Install it, or "
                "leave backend out."
            ) from None
        return cls(name, device or str(library.get_default_device()))

    @property
    def is_accelerator(self) -> bool:
        return not self.device.startswith("cpu")

    def checked_memory(self) -> float:
        """The bytes of a GPU, or infinity. This starts its driver, after which no fork works."""
        try:
            on_host(self.put(np.ones(1), complex))
        except Exception as error:  # each kind of device fails in its own way
            reason = str(error).strip().partition("\n")[0].rstrip(".")
            raise InputError(
                f"{self.name} cannot use device={shown(self.device)} here: {reason}. Choose "
                "another, or leave device out."
            ) from None
        if not self.device.startswith("cuda"):
            return math.inf
        return float(import_module(self.name).cuda.get_device_properties(self.device).total_memory)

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
