"""The options that several commands share, and their parsing."""

from pathlib import Path
from typing import Annotated

import typer

from tensorsketch.io._atomic import check_target

Output = Annotated[Path, typer.Option("--output", "-o", metavar="OUT", help="The file to write.")]
Force = Annotated[bool, typer.Option("--force", help="Replace OUT if it exists.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")]
Tol = Annotated[float | None, typer.Option(help="The relative error to stay within: 0.01 is 1%.")]
Rank = Annotated[
    str | None,
    typer.Option(metavar="R[,R...]", help="For all modes or for each. With --tol, a cap."),
]
Device = Annotated[str | None, typer.Option(help="cpu (the default), cuda, cuda:N or auto.")]
DType = Annotated[
    str | None, typer.Option(help="Compute in float32, float64, complex64 or complex128.")
]
Seed = Annotated[int, typer.Option(help="The seed of the random maps.")]


def integers(flag: str, text: str | None) -> int | tuple[int, ...] | None:
    """Parse one integer, or several with commas or x between them.

    >>> integers("--rank", "10"), integers("--shape", "4x5")
    (10, (4, 5))
    """
    if text is None:
        return None
    try:
        numbers = tuple(int(word) for word in text.strip("()[] ").replace("x", ",").split(","))
    except ValueError:
        raise ValueError(f"{flag} takes integers, such as 10 or 10,10,5, not {text!r}") from None
    return numbers[0] if len(numbers) == 1 else numbers


def selection(text: str | None, order: int) -> list[int | slice]:
    """Parse a NumPy-style index of integers and slices.

    >>> selection("..., 40:60", 2)
    [slice(None, None, None), slice(40, 60, None)]
    """
    words = [] if text is None else [word.strip() for word in text.strip("[] ").split(",")]
    if words.count("...") == 1:
        at = words.index("...")
        words[at : at + 1] = [":"] * (order - len(words) + 1)
    try:
        return [
            slice(*(int(n) if n.strip() else None for n in word.split(":")))
            if ":" in word
            else int(word)
            for word in words
        ]
    except (ValueError, TypeError):
        raise ValueError(
            f"--select takes integers and slices, such as 120,:,40:60, not {text!r}"
        ) from None


def check_output(output: Path, force: bool, *inputs: Path) -> None:
    """Refuse, before any work, an output that must not or cannot be written."""
    check_target(output)
    if not output.exists():
        return
    if any(given.exists() and output.samefile(given) for given in inputs):
        raise ValueError(f"{output} is the input, which is never replaced: choose another name")
    if not force:
        raise ValueError(f"{output} exists: choose another name, or pass --force to replace it")
