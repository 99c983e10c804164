"""Find the back end for an array or a device's name."""

import functools
import importlib.util
import logging
import re
import sys
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

from ._cupy import CupyBackend, take_own
from ._jax import JaxBackend
from ._numpy import NumpyBackend
from ._portable import Array, Backend
from ._torch import TorchBackend

Device: TypeAlias = str | Backend | None

_CPU = NumpyBackend()
_classes: dict[str, type[Backend]] = {
    "numpy": NumpyBackend,
    "cupy": CupyBackend,
    "torch": TorchBackend,
    "jax": JaxBackend,
}
_seen: dict[Backend, Backend] = {_CPU: _CPU}
# A layer asks at every step, so PyTorch's back ends are also kept by class and device.
_torch_types: set[type] = set()
_placed: dict[object, Backend] = {}


def register_backend(library: str, backend: type[Backend]) -> None:
    """Use a subclass of `Backend` for the arrays of a library, given by its import name."""
    if not (isinstance(backend, type) and issubclass(backend, Backend)):
        raise TypeError(f"backend must be a subclass of Backend, not {backend!r}")
    _classes[library] = backend
    _placed.clear()
    for known in [known for known in _seen if known.library == library]:
        del _seen[known]


@functools.cache
def _entry_points() -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group="tensorsketch.backends")}


def _class_for(library: str) -> type[Backend] | None:
    if library not in _classes and library in _entry_points():
        register_backend(library, _entry_points()[library].load())
    return _classes.get(library)


def backend_of(array: Array) -> Backend | None:
    """Return the back end that holds `array`, or None if it is not an array in memory."""
    if isinstance(array, np.ndarray):
        return _CPU
    place = (type(array), array.device) if type(array) in _torch_types else None
    if place in _placed:
        return _placed[place]
    if isinstance(array, np.generic) or not array_api_compat.is_array_api_obj(array):
        return None
    namespace = array_api_compat.array_namespace(array).__name__
    library = namespace.removeprefix("array_api_compat.").partition(".")[0]
    if library in ("dask", "sparse", "numpy"):
        return None
    backend = (_class_for(library) or Backend).of(library, array)
    backend = _seen.setdefault(backend, backend)
    if library == "torch":
        _torch_types.add(type(array))
        _placed[type(array), array.device] = backend
    return backend


def get_backend(device: str | Backend) -> Backend:
    """Return the back end for a device.

    Parameters
    ----------
    device : str or Backend
        "cpu" is NumPy; "cuda" or "cuda:1" is CuPy; "auto" is "cuda" if that works and "cpu"
        if not, and logs which. Any other library is named with its device, as in "torch:cpu".

    Returns
    -------
    Backend

    Examples
    --------
    >>> get_backend("cpu").library
    'numpy'
    """
    if isinstance(device, Backend):
        return device
    if not isinstance(device, str):
        raise TypeError(f"device must be a string such as 'cpu' or 'cuda:0', not {device!r}")
    if device in ("cpu", "numpy"):
        return _CPU
    if device == "auto":
        try:
            chosen, cause = get_backend("cuda"), ""
        except ValueError as error:
            chosen, cause = _CPU, f", since {error}"
        logging.getLogger("tensorsketch").info("device 'auto' chose %r%s", chosen.name, cause)
        return chosen
    library, _, rest = device.partition(":")
    if re.fullmatch(r"cuda(:\d+)?", device):
        library = "cupy"
    elif library in ("numpy", "cupy") or not (
        _class_for(library) or hasattr(sys.modules.get(library), "asarray")
    ):
        raise ValueError(
            f"unknown device {device!r}: use 'cpu', 'cuda', 'cuda:N', 'auto', or an imported "
            "array library and its device, such as 'torch:cpu'"
        )
    backend = (_class_for(library) or Backend).named(library, rest)
    return _seen.setdefault(backend, backend)


def own_device(device: Device, place: int) -> Device:
    """Give "cuda" and "auto" the GPU of a process's place among those of its machine."""
    if device not in ("cuda", "auto") or (own := take_own(place)) is None:
        return device
    try:
        return get_backend(own).name
    except ValueError:
        if device == "auto":
            return "cpu"
        raise


def devices() -> dict[str, Backend | str]:
    """Return each device's back end by name, or the reason why it cannot be used."""
    found: dict[str, Backend | str] = {"cpu": _CPU}

    def add(name: str) -> bool:
        try:
            backend = get_backend(name)
        except (ValueError, ImportError) as error:
            if not name.startswith("cuda:"):
                found[name] = str(error)
            return False
        found[backend.name] = backend
        return True

    index = 0
    while add(f"cuda:{index}"):
        index += 1
    if not index:
        add("cuda")  # for the cause
    for library in {**_classes, **_entry_points()}:
        if library not in ("numpy", "cupy") and importlib.util.find_spec(library):
            add(library)
    if index and "torch:cpu" in found and sys.modules["torch"].cuda.is_available():
        add("torch:cuda")
    return found
