"""What a new store and one that is appended to have in common: their work, and their metadata."""

import contextlib
import dataclasses
import json
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.field import Field
from tensorsketch.io._ledger import KEY, Account, Ledger, attribute_types
from tensorsketch.io._writers.zarr import attributes, new_array, new_root, strict_json
from tensorsketch_backends import Array

from .bounds import Asked
from .exact import SMALL
from .plan import Errors, Plan

_ROOM = 1024  # steps in a chunk of a small variable that may grow


class Task(NamedTuple):
    """Values that go through the codec.

    Attributes
    ----------
    plan : callable
        Says how to code a field of them. An infinite `size` has yet to be measured.
    source_key : str or None
        Their path in the source, if they are one of its variables just as it is.
    """

    variable: Variable
    plan: Callable[[Field], Plan]
    source_key: str | None


class Written(NamedTuple):
    """A task that is done. Its plan has the bound that all of it meets."""

    plan: Plan
    shape: tuple[int, ...]
    errors: Errors


class Destination(ABC):
    """Where a source goes.

    Attributes
    ----------
    tasks : dict
        By a name for each. The variables that have none are small, and are written at once.
    base : str
        Stands for what the store holds beforehand.
    replaced : collection of str, or None
        The store's variables whose files are of no more use. None stands for all.
    moved : mapping
        The old paths of those that get new ones.
    """

    tasks: dict[str, Task]
    base: str = ""
    replaced: Collection[str] | None = None
    moved: Mapping[str, str] = MappingProxyType({})

    @abstractmethod
    def files(
        self, written: Mapping[str, Written], sizes: Mapping[str, int], run: str
    ) -> dict[str, bytes]:
        """Return all files but the shards. `sizes` are the source's bytes, and "" is all of it."""


def new_account(
    asked: Asked, written: Written | None, source_bytes: int, unwritten: float | None
) -> Account:
    """Return the record of a variable that the store did not have."""
    if asked.exact or written is None:
        return Account(source_bytes, exact=asked.exact, unwritten=unwritten)
    given = {name: value for name, value in asked.settings.as_json().items() if name != "effort"}
    bound = {written.plan.kind: written.plan.size}
    return Account(source_bytes, given, bound, None, *written.errors, unwritten)


class Documents:
    """A store's metadata and small variables, made in memory by Zarr itself."""

    def __init__(self, groups: Mapping[str, Mapping[str, object]]) -> None:
        self._files: dict[str, Any] = {}
        self._store = require("zarr").storage.MemoryStore(self._files)
        self._contents = Catalogue({}, dict(groups))
        with _quietly():
            self._root = new_root(self._store, self._contents)

    def add_small(self, key: str, variable: Variable, values: Array, growing: str | None) -> None:
        """Add a variable that Zarr's own codec compresses."""
        sides = [n or 1 for n in variable.shape]
        if growing in variable.axes:
            axis = variable.axes.index(growing)
            sides[axis] = max(sides[axis], min(_ROOM, SMALL * sides[axis] // math.prod(sides)))
        self._contents.variables[key] = variable
        with _quietly():
            new_array(self._root, key, variable, chunks=sides)[...] = values

    def add_coded(self, key: str, variable: Variable, plan: Plan) -> None:
        """Add a variable whose shards are written apart."""
        from tensorsketch.codec import ZarrCodec

        # The settings are for other writers, and leave room for their unpacking.
        settings = plan.for_codes(plan.size * (0.99 if variable.encoding.unpacked else 1))
        # A lost shard reads as missing cells, if the variable can have those.
        dtype, fills = variable.dtype, variable.encoding.fills
        self._contents.variables[key] = variable
        with _quietly():
            new_array(
                self._root,
                key,
                variable,
                chunks=plan.layout.chunks,
                shards=plan.layout.shards,
                serializer=ZarrCodec(**vars(settings)),
                compressors=None,
                fill_value=np.nan if dtype.kind in "fc" else dtype.type(next(iter(fills), 0)),
            )

    def add_as_before(
        self, key: str, variable: Variable, node: Mapping[str, Any], values: Array | None
    ) -> None:
        """Add a variable that keeps its metadata, but for its shape and attributes."""
        zarr, buffer = require("zarr"), require("zarr.buffer").default_buffer_prototype().buffer
        node = {**node, "shape": variable.shape, "attributes": attributes(variable)}
        self._files[f"{key}/zarr.json"] = buffer.from_bytes(json.dumps(node).encode())
        self._contents.variables[key] = variable
        if values is not None:
            with _quietly():
                opened = zarr.open_array(self._store, path=key, mode="r+")
                config = {"write_empty_chunks": True}  # so that none seems lost
                zarr.Array(zarr.AsyncArray(opened.metadata, opened.store_path, config))[...] = (
                    values
                )

    def sealed(self, ledger: Ledger) -> dict[str, bytes]:
        """Return the files, with the ledger and all of the metadata in the root's."""
        zarr = require("zarr")
        ledger = dataclasses.replace(ledger, types=attribute_types(self._contents))
        with _quietly():
            zarr.open_group(self._store, use_consolidated=False).attrs[KEY] = ledger.as_json()
            zarr.consolidate_metadata(self._store)
        files = {name: content.to_bytes() for name, content in self._files.items()}
        for name in [name for name in files if name.rpartition("/")[2] == "zarr.json"]:
            node = strict_json(json.loads(files[name]))
            files[name] = json.dumps(
                node, separators=(",", ":")
            ).encode()  # indents would double it
        return files


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Zarr warns that text and consolidated metadata are not yet in its specification."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
        yield
