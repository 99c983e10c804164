"""The CuPy back end."""

from contextlib import AbstractContextManager
from typing import Self

from ._portable import Array, Backend


class CupyBackend(Backend):
    """CuPy on one GPU."""

    @classmethod
    def named(cls, library: str, device: str) -> Self:
        try:
            import cupy

            with cupy.cuda.Device(int(device or 0)):
                return cls.of(library, cupy.zeros(1))
        except (ImportError, RuntimeError) as error:
            raise ValueError(
                f"device 'cuda' is not usable: {error}. It needs an NVIDIA driver and CuPy "
                "(the extra 'cuda12' or 'cuda13'); or use device='cpu'"
            ) from error

    @property
    def name(self) -> str:
        return f"cuda:{self.device.id}"

    def scope(self) -> AbstractContextManager[object]:
        return self.device

    def to_host(self, array: Array) -> Array:
        return array.get()
