"""Saving, pickling and moving, written once over an object's fields and arrays."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeAlias

from tensorsketch_backends import Array, Backend, get_backend

from .arrays import CPU, DType, transfer

Fields: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, Array]

HOST = "host_"  # arrays named so stay on the host, in their own type
KINDS: dict[str, type["Stored"]] = {}


class Stored(ABC):
    """A sketch or a result: fields that JSON can hold, and named arrays on one back end."""

    _kind: ClassVar[str]
    _backend: Backend

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind is not None:
            cls._kind = kind
            KINDS[kind] = cls

    @abstractmethod
    def _pack(self) -> tuple[Fields, Arrays]:
        """Return all that is needed to rebuild this object."""

    @classmethod
    @abstractmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, backend: Backend) -> Self:
        """Rebuild an object, checking that the parts fit: they may come from a damaged file."""

    def _pack_on(self, backend: Backend) -> tuple[Fields, Arrays]:
        with self._backend.scope():
            fields, arrays = self._pack()
            return fields, _moved(arrays, self._backend, backend)

    @property
    def device(self) -> str:
        """Where the arrays are, as `device=` names it."""
        return self._backend.name

    def to(self, device: str | Backend) -> Self:
        """Return a copy on another device, such as "cpu", "cuda:1" or "torch:cpu"."""
        backend = get_backend(device)
        with backend.scope():
            return self._unpack(*self._pack_on(backend), backend)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self), *self._pack_on(CPU), self._backend.library, self.device)


def _moved(arrays: Arrays, source: Backend, target: Backend) -> Arrays:
    return {k: a if k.startswith(HOST) else transfer(a, source, target) for k, a in arrays.items()}


def from_host(kind: type[Stored], fields: Fields, arrays: Arrays, backend: Backend) -> Any:
    """Rebuild an object on a back end from NumPy arrays."""
    with backend.scope():
        return kind._unpack(fields, _moved(arrays, CPU, backend), backend)


def _unpickle(kind: type[Stored], fields: Fields, arrays: Arrays, library: str, device: str) -> Any:
    __import__(library)
    return from_host(kind, fields, arrays, get_backend(device))


def expect(
    backend: Backend, arrays: Arrays, name: str, shape: Sequence[int | None], dtype: DType
) -> Array:
    """Return a stored array, which must have this shape (None for any length) and type."""
    array = arrays[name]
    found = tuple(array.shape)
    fits = len(found) == len(shape) and all(
        n in (None, m) for n, m in zip(shape, found, strict=True)
    )
    if not fits or backend.dtype_of(array) != dtype:
        raise ValueError(
            f"array {name!r} is {array.dtype} {found}, where {dtype} {tuple(shape)} is expected"
        )
    return array
