"""The benchmarks' options, and the table that ends a run."""

import pytest

from bench import report
from bench.harness import Bench, Settings


def pytest_addoption(parser):
    parser.addoption("--size", choices=["quick", "full"], default="full")
    parser.addoption("--precision", choices=["float32", "float64"], default="float64")
    parser.addoption("--threads", type=int, help="the most threads for anyone; by default all")


def pytest_configure(config):
    config.bench_rows = []


@pytest.fixture(scope="session")
def settings(pytestconfig):
    options = (pytestconfig.getoption(name) for name in ("size", "precision", "threads", "device"))
    return Settings(*options)


@pytest.fixture
def bench(benchmark, settings, pytestconfig):
    runner = Bench(benchmark, settings)
    yield runner
    benchmark.extra_info["rows"] = runner.rows
    pytestconfig.bench_rows += runner.rows


def pytest_terminal_summary(terminalreporter, config):
    terminalreporter.write_line("\n" + report.table(config.bench_rows))
