"""Save a run now and then, and resume it after a crash."""

import dataclasses
import hashlib
import os
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import on_host
from tensorsketch._data.field import Field
from tensorsketch.io import load, save
from tensorsketch.io._atomic import as_path, check_target, remove_leftovers
from tensorsketch_backends import Array, Device

from .job import Job
from .plan import Plan


def _summed(block: Array, checksum: int) -> int:
    host = on_host(block)
    for array in (np.ma.getdata(host), np.ma.getmask(host)):
        checksum = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, checksum)
    return checksum


def _stamps(data: Field) -> list[Any]:
    files = [
        f for path in data.files for f in (sorted(path.rglob("*")) if path.is_dir() else [path])
    ]
    return [(str(f), f.stat().st_size, f.stat().st_mtime_ns) for f in files if f.is_file()]


class Checkpoint:
    """A file that holds a run's state.

    Files are known by their names, sizes and times. Other data is known by a checksum of the
    blocks taken, so those are read again on resuming.
    """

    def __init__(self, path: Any, every: Any) -> None:
        self.path, self._every = as_path(path), checks.real("checkpoint_every", every)
        if not self._every >= 0:
            raise ValueError(f"checkpoint_every is in seconds, and cannot be {every}")
        check_target(self.path)

    def for_rank(self, rank: int) -> None:
        """Give each MPI rank a file of its own."""
        self.path = Path(f"{self.path}.{rank}")

    def run(
        self, plan: Plan, device: Device, data: Field, share: slice, report: Callable[[int], None]
    ) -> Job:
        """Resume or start a share of a run, and take it to its end."""
        about = (_stamps(data), data.notes, str(data.dtype), share)
        known, checksum = hashlib.sha256(os.fsencode(repr(about))).hexdigest(), 0
        job = Job(plan, device)
        if self.path.exists():
            job = self._resumed(plan, device)
            blocks = iter(()) if data.files else data.blocks(plan.axis, share)
            taken = 0
            while taken < job.done and (block := next(blocks, None)) is not None:
                taken, checksum = taken + block.shape[plan.axis], _summed(block, checksum)
            if job.identity != f"{known}/{checksum}":
                raise ValueError(
                    f"{self.path} is a checkpoint of another input, or the input has changed: "
                    "remove it to start again"
                )
        remove_leftovers(self.path)
        due = time.monotonic() + self._every
        start = share.start + job.done
        if data.files or not job.done:
            blocks = data.blocks(plan.axis, share, job.done)
        for at, block in job.placed(blocks, start):
            job.take(at, block)
            checksum = checksum if data.files else _summed(block, checksum)
            job.identity = f"{known}/{checksum}"
            if time.monotonic() >= due:
                save(self.path, job)
                due = time.monotonic() + self._every
            report(job.done)
        return job

    def _resumed(self, plan: Plan, device: Device) -> Job:
        job = load(self.path)
        if not isinstance(job, Job):
            raise ValueError(f"{self.path} holds a {type(job).__name__}, not a checkpoint")
        for name, value in dataclasses.asdict(plan).items():
            if getattr(job.plan, name) != value:
                raise ValueError(
                    f"{self.path} is a checkpoint with {name}={getattr(job.plan, name)!r}, "
                    f"not {value!r}: remove it to start again"
                )
        return job.to(device or job.home)

    def remove(self) -> None:
        """Remove the file, once the result is safe."""
        self.path.unlink(missing_ok=True)
