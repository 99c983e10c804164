"""Options and fixtures for the tests, the docstring examples and the benchmarks."""

import importlib.util

import pytest
from hypothesis import HealthCheck, settings

collect_ignore = ["tests/cluster/on_ranks.py"]  # only MPI ranks run it
if not importlib.util.find_spec("torch"):
    collect_ignore += ["tensorsketch/nn.py", "backends/tensorsketch_backends/_torch_change.py"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", help="run on this device alone, such as cuda or torch:cpu")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
