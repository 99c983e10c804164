"""Array back ends: what the array API standard lacks or does slowly, for each library."""

from ._portable import Array, Backend
from ._registry import Device, backend_of, devices, get_backend, own_device, register_backend

__all__ = [
    "Array",
    "Backend",
    "Device",
    "backend_of",
    "devices",
    "get_backend",
    "own_device",
    "register_backend",
]
