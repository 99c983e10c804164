import json
import os
import shlex
from importlib.metadata import distributions
from types import SimpleNamespace

import pytest

import tensorsketch as ts
from tensorsketch._cli import main
from tests.backends import double

# Test processes share the cores, and threads that spin while they wait would starve the others.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if any(found.version.startswith("0.10.") for found in distributions(name="jaxlib")):
    # It compiles faster so. A version that lacks the flag would abort.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

# "cuda:1" is the CuPy back end on the test double. With `--device cuda` it is a real GPU.
DEVICES = ["cpu", "array_api_strict:device1", "cuda:1", "torch", "jax"]


def pytest_configure(config):
    if not (config.getoption("--device") or "").startswith("cuda"):
        double.install()


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        chosen = metafunc.config.getoption("--device")
        metafunc.parametrize("backend", [chosen] if chosen else DEVICES, indirect=True)


def leave_one_case_quick(items):
    """Of a thorough test that has several cases, `make test` runs the first."""
    cases = {}
    for item in items:
        if item.get_closest_marker("thorough"):
            cases.setdefault(item.function, []).append(item)
    for own in cases.values():
        for case in own[len(own) > 1 :]:
            case.add_marker(pytest.mark.more)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """JAX compiles each operation anew for each shape, so it runs few cases of each test.

    It runs the last one, and every case of the tests that take each algorithm in turn. All of those
    count as slow.
    """
    leave_one_case_quick(items)
    for item in items:
        if {"backend", "cuda"} & set(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.on_device)
    on_jax = {}
    for item in [] if config.getoption("--device") else items:
        if getattr(item, "callspec", None) and item.callspec.params.get("backend") == "jax":
            on_jax.setdefault(item.function, []).append(item)
    left_out = set()
    for cases in on_jax.values():
        if cases[0].get_closest_marker("not_on_jax"):
            left_out |= set(cases)
        elif not cases[0].get_closest_marker("each_on_jax"):
            left_out |= set(cases[:-1])
        for case in cases:
            case.add_marker(pytest.mark.slow)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture
def backend(request):
    """Each array library and device in turn."""
    library = request.param.partition(":")[0]
    if library not in ("cpu", "cuda"):
        pytest.importorskip(library, reason=f"{library} is not installed")
    return ts.backends.get_backend(request.param)


@pytest.fixture
def small_blocks(monkeypatch):
    """Shrink the working block, so that small tensors are cut up as large ones are."""
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 32 << 10)


@pytest.fixture
def run(capsys):
    """Run a command line in this process, and check its exit status."""

    def run(line, *more, status=0):
        with pytest.raises(SystemExit) as ended:
            main([*shlex.split(line), *map(str, more)])
        out, err = capsys.readouterr()
        assert ended.value.code == status, err
        return SimpleNamespace(out=out, err=err, json=json.loads(out) if out[:1] == "{" else None)

    return run
