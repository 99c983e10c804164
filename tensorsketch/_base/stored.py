"""Saving, pickling and moving, written once over an object's fields and arrays."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

from tensorsketch_backends import Array, Backend, get_backend

from .arrays import CPU, DType, transfer, without_gradient
from .errors import warn

Fields: TypeAlias = dict[str, Any]  # what JSON can hold
Arrays: TypeAlias = dict[str, Array]

VERSION = 3  # of the fields and arrays, in archives and pickles alike
HOST = "host_"  # arrays named so stay on the host, in their own type
KINDS: dict[str, type["Stored"]] = {}


class Packed(NamedTuple):
    """An object as its kind, its fields and NumPy arrays."""

    kind: str
    fields: Fields
    arrays: Arrays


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
        """Rebuild an object of any version, checking that the parts fit: they may be damaged."""

    def _pack_on(self, backend: Backend) -> tuple[Fields, Arrays]:
        with self._backend.scope():
            fields, arrays = self._pack()
            return fields, moved(arrays, self._backend, backend)

    @property
    def device(self) -> str:
        """The name of the device that holds the arrays, as `device=` takes it."""
        return self._backend.name

    def to(self, device: str | Backend) -> Self:
        """Return a copy on another device, such as "cpu", "cuda:1" or "torch:cpu"."""
        backend = get_backend(device)
        with self._backend.scope():
            fields, arrays = self._pack()
            for name in [name for name in arrays if not name.startswith(HOST)]:
                arrays = arrays | {name: without_gradient(self._backend, arrays[name], "the model")}
            arrays = moved(arrays, self._backend, backend)
        with backend.scope():
            if backend in (self._backend, CPU):  # otherwise moving has copied them
                for name, array in arrays.items():
                    xp = CPU.xp if name.startswith(HOST) else backend.xp
                    arrays[name] = xp.asarray(array, copy=True)
            return self._unpack(fields, arrays, backend)

    def __reduce__(self) -> tuple[object, ...]:
        kind = self._kind if KINDS[self._kind] is type(self) else type(self)  # a user's subclass
        place = (self._backend.library, self.device)
        return _rebuild, (VERSION, kind, *self._pack_on(CPU), *place)


def home(item: Stored) -> Backend:
    """Return the back end that holds an item's arrays."""
    return item._backend


def packed(item: Stored) -> Packed:
    """Return an item in the form that is stored."""
    return Packed(item._kind, *item._pack_on(CPU))


def moved(arrays: Arrays, source: Backend, target: Backend) -> Arrays:
    """Return stored arrays on another back end. They may share memory with the first."""
    return {k: a if k.startswith(HOST) else transfer(a, source, target) for k, a in arrays.items()}


def from_host(kind: type[Stored], fields: Fields, arrays: Arrays, backend: Backend) -> Stored:
    """Rebuild an object on a back end from NumPy arrays."""
    with backend.scope():
        return kind._unpack(fields, moved(arrays, CPU, backend), backend)


def _unpickle(
    kind: type[Stored], fields: Fields, arrays: Arrays, library: str, device: str
) -> Stored:
    """Pickles of version 1 call this, by its place here."""
    try:
        __import__(library)
        backend = get_backend(device)
    except (ImportError, ValueError) as error:
        warn(f"a pickle from {device!r} is loaded on the CPU, since {error}", UserWarning)
        backend = CPU
    return from_host(kind, fields, arrays, backend)


def _rebuild(
    version: int, kind: str | type[Stored], fields: Fields, arrays: Arrays, *place: str
) -> Stored:
    """Later pickles call this, as `tensorsketch._rebuild`, and name no other module of ours."""
    if version > VERSION or (isinstance(kind, str) and kind not in KINDS):
        raise ValueError(f"this pickle is from a newer tensorsketch (version {version}): upgrade")
    return _unpickle(KINDS[kind] if isinstance(kind, str) else kind, fields, arrays, *place)


_rebuild.__module__ = "tensorsketch"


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
