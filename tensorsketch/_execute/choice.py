"""Choose the executor that a call asks for."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

from tensorsketch._data.objects import dask_array

from .dask import DaskExecutor
from .executor import Executor
from .mpi import MpiExecutor

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Ranks: TypeAlias = "bool | Intracomm | None"


@contextlib.contextmanager
def executor_for(
    source: object, scheduler: str | None, workers: int | None, mpi: Ranks, checkpoint: bool
) -> Iterator[Executor]:
    """Yield the executor for these arguments of `compress`."""
    executor = Executor()
    if dask_array(source) is not None or scheduler is not None or workers is not None:
        if checkpoint or not (mpi is None or mpi is False):
            raise ValueError("Dask retries its own tasks, so mpi and checkpoint do not go with it")
        executor = DaskExecutor(scheduler, workers)
    elif mpi is not None and mpi is not False:
        executor = MpiExecutor(mpi)
        executor.share_machine()
    with contextlib.closing(executor):
        yield executor
