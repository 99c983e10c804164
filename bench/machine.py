"""What a run was made on."""

import contextlib
import importlib.metadata
import os
import platform
import re
from pathlib import Path

from threadpoolctl import threadpool_info

import tensorsketch as ts

PACKAGES = {"numpy", "scipy", "torch", "jax", "tensorly", "pyttb", "mprod-package", "scikit-learn"}


def describe(settings):
    processor = platform.processor()
    with contextlib.suppress(OSError, TypeError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    hardware = {
        "processor": processor,
        "cores": os.cpu_count(),
        "memory": ts.backends.get_backend("cpu").memory(),
        "device": settings.backend.describe(),
        "system": platform.platform(),
        "blas": sorted({f"{i['internal_api']} {i['version']}" for i in threadpool_info()}),
    }
    versions = {"python": platform.python_version(), "tensorsketch": ts.__version__} | {
        found.name: found.version
        for found in importlib.metadata.distributions()
        if found.name in PACKAGES or found.name.startswith("cupy")
    }
    return {"hardware": hardware, "versions": versions}
