"""Time ours beside each peer, in turns, so that a busy machine slows all alike."""

import dataclasses
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import tensorsketch as ts

ROOT = Path(__file__).parents[1]
PATIENCE = 8  # seconds after which a peer is not run again
SETTLE = 0.15  # BLAS threads spin for a while after a call, and would slow the next runner
COMMAND = """
import time
from tensorsketch._cli import main
start = time.perf_counter()
try:
    main({arguments!r})
except SystemExit as ended:
    assert not ended.code
seconds = time.perf_counter() - start
"""


@dataclasses.dataclass
class Settings:
    size: str
    precision: str
    threads: int | None
    device: str | None
    mpi: bool = False

    def __post_init__(self):
        self.comm, ranks_here = None, 1
        if self.mpi:
            from mpi4py import MPI

            self.comm = MPI.COMM_WORLD
            ranks_here = self.comm.Split_type(MPI.COMM_TYPE_SHARED).size
            self.device = ts.cluster.local_device(self.comm, self.device or "cpu")
        self.threads = self.threads or max(1, os.cpu_count() // ranks_here)
        self.backend = ts.backends.get_backend(self.device or "cpu")
        self.device = self.backend.name

    def pick(self, full, quick):
        return full if self.size == "full" else quick

    def floats(self, data):
        """Return real data in float32: all of it, or for a quick run its middle."""
        middle = tuple(slice(max(0, n // 2 - 12), n // 2 + 12) for n in data.shape)
        return np.ascontiguousarray(data[self.pick(..., middle)], "f4")

    def place(self, array):
        with self.backend.scope():
            return self.backend.from_host(array)


@dataclasses.dataclass
class Runner:
    """One contestant. `error` takes its result. Its ratio should be from `target` to `limit`."""

    name: str
    run: object
    error: object = None
    target: float | None = None
    limit: float | None = None
    threads: int | None = None
    times: list = dataclasses.field(default_factory=list)
    result: object = None


class Bench:
    def __init__(self, benchmark, settings):
        self.benchmark, self.settings, self.rows = benchmark, settings, []

    def to_the_end(self, run):
        """Run, and wait for the device, so that the clock is read when the work is done."""
        result = run()
        self.settings.backend.wait()
        return result

    def once(self, runner, threads):
        runner.result = None
        time.sleep(self.settings.pick(SETTLE, 0))
        if self.settings.comm:  # ranks start together, and so share the machine as in a real run
            self.settings.comm.Barrier()
        with threadpool_limits(threads):
            start = time.perf_counter()
            runner.result = self.to_the_end(runner.run)
            return time.perf_counter() - start

    def race(self, case, ours, *peers, rounds=5, **facts):
        """Record each runner's best time, with each peer at its best thread count."""
        most = self.settings.threads
        for peer in peers:
            counts = {peer.threads or most, peer.threads or 1}
            tried = {count: self.once(peer, count) for count in counts}
            peer.threads = min(tried, key=tried.get)
            peer.times.append(tried[peer.threads])

        def others_turn():
            for peer in peers:
                if sum(peer.times) < PATIENCE:
                    peer.times.append(self.once(peer, peer.threads))
            time.sleep(self.settings.pick(SETTLE, 0))

        ours.threads = most
        self.once(ours, most)
        with threadpool_limits(most):
            rounds = self.settings.pick(rounds, 1)
            ours.result = self.benchmark.pedantic(
                lambda: self.to_the_end(ours.run), setup=others_turn, rounds=rounds
            )
        ours.times = self.benchmark.stats.stats.data
        for runner in (ours, *peers):
            self.note(
                case,
                runner.name,
                seconds=min(runner.times),
                threads=runner.threads,
                error=runner.error and runner.error(runner.result),
                ratio=min(runner.times) / min(ours.times),
                target=runner.target,
                limit=runner.limit,
                **(facts if runner is ours else {}),
            )

    def note(self, case, name, **facts):
        self.rows.append(
            {"case": case, "name": name} | {k: v for k, v in facts.items() if v is not None}
        )

    def in_process(self, script):
        """Run a script by itself, and return its `seconds` and the process's peak memory."""
        closing = (
            "\nimport json\nfrom bench.harness import peak_memory\n"
            "print(json.dumps({'seconds': seconds, 'peak_bytes': peak_memory()}))"
        )
        limits = dict.fromkeys(
            ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(self.settings.threads)
        )
        paths = filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
        environment = os.environ | limits | {"PYTHONPATH": os.pathsep.join(paths)}
        output = subprocess.check_output([sys.executable, "-c", script + closing], env=environment)
        return json.loads(output.splitlines()[-1])

    def lengthen(self, case, script, count, **fields):
        """Run a script on `count` slices, and on ten times as many."""
        fields |= {"precision": self.settings.precision, "device": self.settings.device}
        scripts = [script.format(count=n, **fields) for n in (count, 10 * count, count)]
        before, long, after = self.whole(lambda: [self.in_process(text) for text in scripts])
        seconds = (before["seconds"] + after["seconds"]) / 2
        self.note(case, f"{count} slices", **before | {"seconds": seconds}, ratio=1)
        self.note(case, f"{10 * count} slices", **long, ratio=long["seconds"] / seconds, limit=13)

    def command(self, *arguments):
        """Run the command by itself, and return its `seconds` and peak memory."""
        return self.in_process(COMMAND.format(arguments=[*map(str, arguments), "--force"]))

    def whole(self, work):
        """Let pytest-benchmark record work that does its own measuring."""
        return self.benchmark.pedantic(work, rounds=1)


def peak_memory():
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would count the parent's memory
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def error_against(data, dense=np.asarray):
    """Return the function that gives a result's true relative error."""

    def error(result):
        rebuilt, lost, total = dense(result), 0.0, 0.0
        for ours, theirs in zip(rebuilt, data, strict=True):
            exact = theirs.astype(float)
            lost, total = lost + np.sum((ours - exact) ** 2), total + np.sum(exact**2)
        return float(np.sqrt(lost / total))

    return error
