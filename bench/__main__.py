"""Benchmark this machine, or compare earlier runs."""

import argparse
import sys
import time
from pathlib import Path

import pytest

from bench import report

FOLDER = Path(__file__).parent
SUITES = sorted(path.stem.removeprefix("bench_") for path in FOLDER.glob("bench_*.py"))


def run(arguments):
    parser = argparse.ArgumentParser(
        "python -m bench", description=__doc__, epilog="To compare: python -m bench report -h"
    )
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--device", help="cpu, cuda, cuda:1, torch, jax and so on")
    parser.add_argument("--precision", choices=["float32", "float64"])
    parser.add_argument("--size", choices=["quick", "full"])
    parser.add_argument("--threads", type=int, help="the most threads for anyone; by default all")
    parser.add_argument("--out", default=time.strftime("results/%Y%m%d-%H%M%S.json"))
    parser.add_argument(
        "--mpi", action="store_true", help="under mpiexec or srun: all ranks at once"
    )
    parser.add_argument("-k", help="only the benchmarks whose names match, as in pytest")
    options = vars(parser.parse_args(arguments))
    suites, mpi, match = (options.pop(name) for name in ("suites", "mpi", "k"))
    if set(suites) - set(["throughput"] if mpi else SUITES):
        parser.error(f"the suites are {', '.join(SUITES)}, and with --mpi only throughput")
    paths = [FOLDER / f"bench_{name}.py" for name in suites or (["throughput"] if mpi else SUITES)]
    flags = [f"--{name}={value}" for name, value in options.items() if value is not None]
    flags += ["--mpi"] * mpi + ["-k", match] * bool(match)
    return pytest.main([*map(str, paths), "-q", "--benchmark-quiet", "-pno:cacheprovider", *flags])


def compare(arguments):
    parser = argparse.ArgumentParser("python -m bench report")
    parser.add_argument("files", nargs="+", help="the JSON files of one or more runs")
    parser.add_argument("--plot", help="draw their throughput to this image file")
    parser.add_argument("--sizes", help="draw the codecs' size against error to this image file")
    parser.add_argument("--plain", action="store_true", help="leave out targets and marks")
    options = parser.parse_args(arguments)
    rows = report.read(options.files)
    if options.plain:
        rows = [{k: v for k, v in row.items() if k not in ("target", "limit")} for row in rows]
    print(report.tables(rows))
    if options.plot and not any(row["suite"] == "throughput" for row in rows):
        parser.error("--plot needs a run of the suite throughput")
    if options.plot:
        report.plot(rows, options.plot)
    if options.sizes and not any("array" in row for row in rows):
        parser.error("--sizes needs a run of the suite codec")
    if options.sizes:
        report.plot_sizes(rows, options.sizes)


sys.exit(compare(sys.argv[2:]) if sys.argv[1:2] == ["report"] else run(sys.argv[1:]))
