"""A store's metadata and small variables, made in memory by Zarr itself."""

import contextlib
import json
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from tensorsketch._base.optional import require
from tensorsketch.io._ledger import KEY, Ledger
from tensorsketch_backends import Array

if TYPE_CHECKING:
    import zarr


class Documents:
    """Files by their paths in a store."""

    def __init__(self, files: Mapping[str, bytes] | None = None) -> None:
        library = require("zarr")
        buffer = require("zarr.buffer").default_buffer_prototype().buffer
        self._files: dict[str, Any] = {k: buffer.from_bytes(v) for k, v in (files or {}).items()}
        self.store: zarr.storage.MemoryStore = library.storage.MemoryStore(self._files)

    def fill(self, key: str, values: Array) -> None:
        """Write all of an array's values. No chunk is left out, so none seems lost."""
        library = require("zarr")
        opened = library.open_array(self.store, path=key, mode="r+")
        config = {"write_empty_chunks": True}
        library.Array(library.AsyncArray(opened.metadata, opened.store_path, config))[...] = values

    def sealed(self, ledger: Ledger) -> dict[str, bytes]:
        """Return the files, with the ledger and all of the metadata in the root's."""
        library = require("zarr")
        library.open_group(self.store, use_consolidated=False).attrs[KEY] = ledger.as_json()
        library.consolidate_metadata(self.store)
        files = {name: content.to_bytes() for name, content in self._files.items()}
        for name in [name for name in files if name.rpartition("/")[2] == "zarr.json"]:
            # Zarr's indentation would be over half of it.
            files[name] = json.dumps(json.loads(files[name]), separators=(",", ":")).encode()
        return files


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Zarr warns that text and consolidated metadata are not yet in its specification."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
        yield
