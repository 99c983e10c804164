"""The application: what every command does about errors, warnings and signals."""

import contextlib
import functools
import logging
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import typer
import typer.core

import tensorsketch
from tensorsketch._base import address_space, stopping
from tensorsketch._base.errors import plain, warn, without_secrets
from tensorsketch._execute.executor import Executor

BAD_INPUT = (ValueError, TypeError, OSError, ImportError, MemoryError)
_FLAGS = {
    "add(block, at=...)": "--at",
    "pass source=": "use recover --source",
    "join='concat'": "--join concat",
    "join='stack'": "--join stack",
    "where=True": "--where all",
    "keep=[0]": "--keep 0",
    "force=True": "--force",
    "update=True": "--update",
    "write_manifest=True": "--write-manifest",
    "in storage_options": "in --storage-options",
}


class _Command(typer.core.TyperCommand):
    """A command that tells when a flag's value is overridden by a later one."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for flag in self.params:
            if given.count(flag) > 1 and not (flag.multiple or getattr(flag, "is_flag", True)):
                warn(f"{flag.opts[0]} takes one value, so only the last is used", UserWarning)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        address_space.claim_buffers()
        result = super().invoke(ctx)
        stopping.check()
        return result


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
command = app.command(cls=_Command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"tensorsketch {tensorsketch.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Make large tensors small: as a model to analyse, or a store to keep.

    \b
    Examples:
      tensorsketch compress run.npy -o run.npz --tol 0.01
      tensorsketch pack 'run_*.nc' -o run.zarr --max-error 0.05
      tensorsketch info run.npz
      tensorsketch expand run.npz -o step.npy --select 12
    """


def complain(error: BaseException) -> None:
    """Print an error as one line."""
    text = str(error)
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, MemoryError):
        text = f"out of memory: {error}".removesuffix(": ")
    if isinstance(error, stopping.Stopped):
        text = f"stopped by {signal.Signals(error.args[0]).name}"
    elif cause := address_space.blame():
        text += f" ({cause})"
    with contextlib.suppress(OSError):  # the terminal may have closed
        print(f"error: {plain(with_flags(without_secrets(text)))}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def complaining_once(executor: Executor) -> Iterator[None]:
    """All ranks have the same error, so only the first prints it."""
    try:
        yield
    except BAD_INPUT as error:
        executor.once(functools.partial(complain, error))
        raise typer.Exit(2) from None


def with_flags(text: str) -> str:
    """Word a message's remedies as the command has them.

    >>> with_flags("ask for rmse=0.1 with relative_to='std'")
    'ask for --rmse 0.1 with --relative-to std'
    """
    for keyword, flag in _FLAGS.items():
        text = text.replace(keyword, flag)
    text = re.sub(r"give per='(\w+)'", r"give --per \1", text)
    text = re.sub(r"\b(give|for|as) rmse=", r"\1 --rmse ", text)
    return re.sub(r"with relative_to='(\w+)'", r"with --relative-to \1", text)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Bad input ends it with status 2, and a signal with 128 plus its number."""
    own_process = arguments is None and threading.current_thread() is threading.main_thread()
    logging.getLogger("tifffile").addHandler(logging.NullHandler())  # its logs become our errors
    with (
        warnings.catch_warnings(),
        stopping.catching() if own_process else contextlib.nullcontext(),
    ):
        for category in (tensorsketch.ToleranceWarning, tensorsketch.VariationWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {plain(with_flags(without_secrets(str(message))))}", file=sys.stderr
        )
        try:
            app(args=arguments, prog_name="tensorsketch")
        except (stopping.Stopped, Exception) as error:
            cause = stopping.pending() or error  # a library may have made its own error of a stop
            if not isinstance(cause, (stopping.Stopped, *BAD_INPUT)) and not address_space.blame():
                raise
            complain(cause)
            sys.exit(128 + cause.args[0] if isinstance(cause, stopping.Stopped) else 2)
