"""Find the back end for an array or a device's name."""

import re
import sys
from typing import TypeAlias

import array_api_compat
import numpy as np

from ._cupy import CupyBackend
from ._numpy import NumpyBackend
from ._portable import Array, Backend
from ._torch import TorchBackend

Device: TypeAlias = str | Backend | None

_CPU = NumpyBackend()
_classes: dict[str, type[Backend]] = {
    "numpy": NumpyBackend,
    "cupy": CupyBackend,
    "torch": TorchBackend,
}
_seen: dict[Backend, Backend] = {_CPU: _CPU}


def register_backend(library: str, backend: type[Backend]) -> None:
    """Use a subclass of `Backend` for the arrays of a library, given by its import name."""
    if not (isinstance(backend, type) and issubclass(backend, Backend)):
        raise TypeError(f"backend must be a subclass of Backend, not {backend!r}")
    _classes[library] = backend
    for known in [known for known in _seen if known.library == library]:
        del _seen[known]


def backend_of(array: Array) -> Backend | None:
    """Return the back end that holds `array`, or None if it is not an array in memory."""
    if isinstance(array, np.ndarray):
        return _CPU
    if isinstance(array, np.generic) or not array_api_compat.is_array_api_obj(array):
        return None
    namespace = array_api_compat.array_namespace(array).__name__
    library = namespace.removeprefix("array_api_compat.").partition(".")[0]
    if library in ("dask", "sparse", "numpy"):
        return None
    backend = _classes.get(library, Backend).of(library, array)
    return _seen.setdefault(backend, backend)


def get_backend(device: str | Backend) -> Backend:
    """Return the back end for a device.

    Parameters
    ----------
    device : str or Backend
        "cpu" is NumPy; "cuda" or "cuda:1" is CuPy; "auto" is "cuda" if that works and "cpu"
        if not. Any other imported library is named with its device, as in "torch:cpu".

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
            return get_backend("cuda")
        except ValueError:
            return _CPU
    library, _, rest = device.partition(":")
    if re.fullmatch(r"cuda(:\d+)?", device):
        library = "cupy"
    elif library in ("numpy", "cupy") or not (
        library in _classes or hasattr(sys.modules.get(library), "asarray")
    ):
        raise ValueError(
            f"unknown device {device!r}: use 'cpu', 'cuda', 'cuda:N', 'auto', or an imported "
            "array library and its device, such as 'torch:cpu'"
        )
    backend = _classes.get(library, Backend).named(library, rest)
    return _seen.setdefault(backend, backend)


def devices() -> dict[str, Backend | str]:
    """Return each device's back end by name, or the reason why it cannot be used."""
    found: dict[str, Backend | str] = {"cpu": _CPU}
    while True:
        name = f"cuda:{len(found) - 1}"
        try:
            found[name] = get_backend(name)
        except ValueError as error:
            return found if len(found) > 1 else {**found, "cuda": str(error)}
