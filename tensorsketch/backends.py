"""Array back ends: choose a device, list the devices, or add a library."""

from tensorsketch_backends import Backend, backend_of, devices, get_backend, register_backend

__all__ = ["Backend", "backend_of", "devices", "get_backend", "register_backend"]
