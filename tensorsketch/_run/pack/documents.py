"""A store's metadata and small variables, made in memory by Zarr itself."""

import contextlib
import dataclasses
import json
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tensorsketch._base.errors import warn
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.labels import joined_characters
from tensorsketch._linalg.target import Target
from tensorsketch.codec._settings import NAME, Settings
from tensorsketch.io._stores.grid import METADATA, Grid, Naming, is_metadata, metadata_key
from tensorsketch.io._stores.ledger import ENCODING, Ledger, attribute_types
from tensorsketch.io._stores.manifest import as_bytes
from tensorsketch.io._stores.packed import Node
from tensorsketch.io._writers.zarr import attributes, new_array, new_root, registered, strict_json
from tensorsketch_backends import Array

from .exact import SMALL
from .plan import Plan

if TYPE_CHECKING:
    import zarr

OF_WORDS = ("bytes", "string")  # the registered types that a source's bytes are given
_ROOM = 1024  # steps in a chunk of a small variable that may grow


class Documents:
    """All files of a store but its shards, given its groups and variables as they are stored."""

    def __init__(self, contents: Catalogue) -> None:
        self._files: dict[str, Any] = {}
        self._nodes: dict[str, Node] = {}  # those that Zarr need not make
        self._store = require("zarr").storage.MemoryStore(self._files)
        self._contents, self._spelling = contents, contents.character_dimensions()
        with _quietly():
            self._root = new_root(self._store, contents)

    def _as_words(self, key: str, values: Array | None, as_text: bool) -> tuple[Variable, Array]:
        """Return a variable of bytes and its values, with any last axis of characters joined.

        Its `_Encoding` goes to the ledger, since xarray cannot apply that to Zarr's bytes.
        """
        variable = self._contents.variables[key]
        attrs = {name: own for name, own in variable.attrs.items() if name != ENCODING}
        words = dataclasses.replace(variable, attrs=attrs)
        if self._is_spelt(variable):
            words = dataclasses.replace(words, shape=variable.shape[:-1], dims=variable.axes[:-1])
            values = None if values is None else joined_characters(values)
        if not as_text:
            return words, values
        text = None if values is None else _decoded(values, variable.attrs.get(ENCODING, "utf-8"))
        if text is None and values is not None:
            raise ValueError(f"{key} has bytes that are not text in the store's encoding")
        return dataclasses.replace(words, dtype=np.dtype(str)), text

    def _is_spelt(self, variable: Variable) -> bool:
        return variable.dtype == "S1" and not self._spelling.isdisjoint(variable.axes[-1:])

    def add_small(self, key: str, values: Array, growing: str | None, naming: Naming) -> None:
        """Add a variable that Zarr's own codecs compress, and give a checksum."""
        variable, codecs = self._contents.variables[key], require("zarr.codecs")
        if variable.dtype.kind == "S":
            words = joined_characters(values) if self._is_spelt(variable) else values
            encoding = variable.attrs.get(ENCODING)
            is_text = encoding is not None and _decoded(words, encoding) is not None
            variable, values = self._as_words(key, values, is_text)
        if variable.dtype.kind == "V":
            warn(f"{key} holds records or raw bytes, which only Zarr for Python reads", UserWarning)
            values = values.astype(values.dtype.newbyteorder("="))  # Zarr would not swap columns
        sides = [n or 1 for n in variable.shape]
        if growing in variable.axes:
            axis = variable.axes.index(growing)
            sides[axis] = max(sides[axis], min(_ROOM, SMALL * sides[axis] // math.prod(sides)))
        with _quietly():
            array = new_array(
                self._root,
                key,
                variable,
                chunks=sides,
                chunk_key_encoding=naming._asdict(),
                compressors=[codecs.ZstdCodec(), codecs.Crc32cCodec()],
            )
            self._fill(array, values)

    def _fill(self, array: "zarr.AnyArray", values: Array) -> None:
        """Write every chunk, so that none seems lost."""
        zarr, config = require("zarr"), {"write_empty_chunks": True}
        if array.shape or array.dtype.kind != "O":
            zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))[...] = values
            return
        # Newer versions of Zarr cannot write bytes with no axes. A list of one has the same file.
        files: dict[str, Any] = {}
        like = {"dtype": array.metadata.data_type, "compressors": array.compressors}
        zarr.create_array(files, shape=(1,), zarr_format=3, config=config, **like)[:] = values[None]
        self._files[f"{array.path}/{array.metadata.encode_chunk_key(())}"] = files["c/0"]

    def add_coded(self, key: str, plan: Plan) -> None:
        """Add a variable whose shards are written apart."""
        from tensorsketch.codec import ZarrCodec

        # A lost shard reads as missing cells, if the variable can have those.
        variable = self._contents.variables[key]
        dtype, fills = variable.dtype, variable.encoding.fills
        with _quietly():
            new_array(
                self._root,
                key,
                variable,
                chunks=plan.layout.chunks,
                shards=plan.layout.shards,
                chunk_key_encoding=plan.naming._asdict(),
                serializer=ZarrCodec.from_dict(_codec(plan.for_codes(0).as_json(), plan.revision)),
                compressors=None,
                fill_value=math.nan if dtype.kind in "fc" else dtype.type(next(iter(fills), 0)),
            )

    def add_as_before(self, key: str, node: Node, values: Array | None, revision: int) -> None:
        """Add a variable that keeps its metadata, but for its shape, attributes and revision."""
        zarr, variable = require("zarr"), self._contents.variables[key]
        if variable.dtype.kind == "S" and node["data_type"] in OF_WORDS:
            variable, values = self._as_words(key, values, node["data_type"] == "string")
        node = {**node, "shape": variable.shape, "attributes": attributes(variable)}
        self._nodes[key] = node = with_lossless_codec(key, node, revision)
        if values is not None:
            with _quietly():
                path = zarr.storage.StorePath(self._store, key)
                self._fill(zarr.Array.from_dict(path, json.loads(as_bytes(node))), values)

    def finished(self, ledger: Ledger) -> tuple[dict[str, bytes], Ledger]:
        """Return the files, and the ledger with what those have no place for."""
        files = {name: content.to_bytes() for name, content in self._files.items()}
        nodes = {
            name.removesuffix(METADATA).rstrip("/"): registered(strict_json(json.loads(content)))
            for name, content in files.items()
            if is_metadata(name)
        }
        nodes |= self._nodes
        accounts = dict(ledger.variables)
        for key, account in accounts.items():
            variable, width, dim, encoding = self._contents.variables[key], None, None, None
            if variable.dtype.kind == "S" and nodes[key]["data_type"] in OF_WORDS:
                width, encoding = variable.dtype.itemsize, variable.attrs.get(ENCODING)
                if self._is_spelt(variable):
                    width, dim = variable.shape[-1] or 0, variable.axes[-1]
            encoding = None if encoding is None else str(encoding)
            accounts[key] = dataclasses.replace(
                account, width=width, spelt_along=dim, encoding=encoding, fill=_text_fill(variable)
            )
        types = attribute_types(self._contents)
        ledger = dataclasses.replace(ledger, variables=accounts, types=types)
        return files | metadata_files(nodes), ledger


def _text_fill(variable: Variable) -> str | None:
    """Return an account's `fill`."""
    fill = variable.attrs.get("_FillValue") if variable.dtype.kind in "OSTU" else None
    if isinstance(fill, str) and variable.dtype.kind == "S":
        fill = fill.encode()
    if isinstance(fill, bytes):
        return fill.decode("latin-1")
    return fill if isinstance(fill, str) else None


def _decoded(words: Array, encoding: object) -> Array | None:
    """Return bytes as text, if that gives just them back."""
    with contextlib.suppress(UnicodeError, LookupError):
        text = np.char.decode(words, str(encoding))
        if not words.size or np.array_equal(np.char.encode(text, str(encoding)), words):
            return text.astype(str).reshape(words.shape)
    return None


def _codec(configuration: Mapping[str, Any], revision: int) -> dict[str, Any]:
    """Return the codec as a store names it. Other writers inherit it, so it loses nothing."""
    kept = {name: own for name, own in configuration.items() if name != "rmse"}
    kept |= Settings(Target(max_error=0.0), kept.get("effort", "default")).as_json()
    return {"name": NAME, "configuration": kept | ({"revision": revision} if revision else {})}


def with_lossless_codec(path: str, node: Node, revision: int = 0) -> Node:
    """Return an array's metadata with our codec as `pack` writes it, if it has shards of that."""
    grid = Grid.of(path, node)
    if grid.chunks is None:
        return node
    sharding, *others = node["codecs"]
    settings = {k: v for k, v in grid.codec.items() if k not in ("tol", "relative_to")}
    inner = sharding["configuration"] | {"codecs": [_codec(settings, revision or grid.revision)]}
    return node | {"codecs": [sharding | {"configuration": inner}, *others]}


def metadata_files(nodes: Mapping[str, Node]) -> dict[str, bytes]:
    """Return the metadata of some groups and arrays, with all of it in the root's too."""

    def holding(inner: Mapping[str, Node]) -> Node:
        told = {"kind": "inline", "must_understand": False, "metadata": inner}
        return {"consolidated_metadata": told}

    def order(path: str) -> tuple[object, ...]:
        return path.count("/"), path.rpartition("/")[0], path.casefold(), path

    own = {
        path: {name: value for name, value in node.items() if name != "consolidated_metadata"}
        for path, node in nodes.items()
    }
    members = {
        path: own[path] | (holding({}) if own[path]["node_type"] == "group" else {})
        for path in sorted(filter(None, own), key=order)
    }
    own[""] |= holding(members)
    return {metadata_key(path): as_bytes(strict_json(node)) for path, node in own.items()}


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Zarr warns of types that are not in the core of its specification."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
        yield
