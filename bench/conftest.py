"""The benchmarks' options, and the table that ends a run."""

import dataclasses
import json

import pytest

from bench import machine, report
from bench.harness import Bench, Settings


def pytest_addoption(parser):
    parser.addoption("--size", choices=["quick", "full"], default="full")
    parser.addoption("--precision", choices=["float32", "float64"], default="float64")
    parser.addoption("--threads", type=int, help="the most threads for anyone; by default all")
    parser.addoption("--mpi", action="store_true", help="this is one of several MPI ranks")
    parser.addoption("--out", help="write the results to this JSON file")


def pytest_configure(config):
    names = ("size", "precision", "threads", "device", "mpi")
    try:
        config.bench_settings = Settings(*map(config.getoption, names))
    except (ValueError, ImportError) as error:
        raise pytest.UsageError(str(error)) from None
    config.bench_rows = []


@pytest.fixture(scope="session")
def settings(pytestconfig):
    return pytestconfig.bench_settings


@pytest.fixture
def bench(benchmark, settings, request):
    runner = Bench(benchmark, settings)
    yield runner
    benchmark.extra_info["rows"] = runner.rows
    if settings.size == "quick":  # targets are for the full size
        for row in runner.rows:
            row.pop("target", None)
            row.pop("limit", None)
    suite = request.path.stem.removeprefix("bench_")
    request.config.bench_rows += [row | {"suite": suite} for row in runner.rows]


def pytest_terminal_summary(terminalreporter, config):
    terminalreporter.write_line("\n" + report.tables(config.bench_rows))


def pytest_sessionfinish(session):
    config, settings = session.config, session.config.bench_settings
    if config.getoption("out") and config.bench_rows:
        path = config.invocation_params.dir / config.getoption("out")
        if settings.mpi:
            path = path.with_stem(f"{path.stem}-rank{settings.comm.rank}")
        path.parent.mkdir(parents=True, exist_ok=True)
        run = {"settings": dataclasses.asdict(settings), **machine.describe(settings)}
        path.write_text(json.dumps(run | {"rows": config.bench_rows}, indent=1, default=float))
