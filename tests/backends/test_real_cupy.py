"""The real CuPy wheel, which imports without a GPU. It runs in a process without the double."""

import importlib.metadata
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tensorsketch as ts
import tensorsketch_backends
from tensorsketch._cli import _check
from tests.backends.test_cupy import exercise

pytestmark = pytest.mark.skipif(
    not any(d.name.startswith("cupy") for d in importlib.metadata.distributions()),
    reason="no CuPy wheel is installed",
)

FIND_WRONG = """
import inspect, json, pkgutil, sys

for name, count, keywords in json.load(sys.stdin):
    try:
        found = pkgutil.resolve_name(name)
    except AttributeError:
        print(name)
        continue
    try:
        signature = inspect.signature(found)
    except (TypeError, ValueError):  # compiled: its docstring has the signature
        if any(keyword not in (found.__doc__ or "") for keyword in keywords):
            print(name)
        continue
    try:
        signature.bind_partial(*range(count - inspect.isclass(found)), **dict.fromkeys(keywords))
    except TypeError:
        print(name)
"""


def python(script, given=None):
    ended = subprocess.run(
        [sys.executable, "-c", script], input=given, capture_output=True, text=True
    )
    assert not ended.returncode, ended.stderr
    return ended.stdout


def test_every_name_and_keyword_exists(gpu):
    backend = ts.backends.get_backend("cuda")
    exercise()
    backend.describe()
    backend.dct(backend.dct(backend.from_host(np.ones(3))), inverse=True)
    assert all(row["agrees"] for row in _check.check(backend))
    folder = Path(tensorsketch_backends.__file__).parent
    source = (folder / "_cupy.py").read_text() + (folder / "_staging.py").read_text()
    written = [(name, 0, ()) for name in re.findall(r"\b(cupyx?(?:\.\w+)+)\(", source)]
    planted = [("cupy.absent", 0, ()), ("cupy.zeros", 1, ("device",))]
    calls = [*gpu.used, *written, *planted]
    assert len({name for name, _, _ in calls}) > 50
    assert python(FIND_WRONG, json.dumps(calls)).split() == ["cupy.absent", "cupy.zeros"]


def test_without_a_driver():
    output = python("""
import cupy, numpy as np, tensorsketch as ts
if not cupy.is_available():
    print(ts.compress(np.ones((3, 4)), rank=1, device="auto").device)
    try:
        ts.compress(np.ones((3, 4)), rank=1, device="cuda")
    except ValueError as error:
        print(error)
""")
    if not output:
        pytest.skip("this machine has a GPU")
    assert re.fullmatch(r"cpu\ndevice 'cuda' is not usable .*driver.*device='cpu'\n", output)
