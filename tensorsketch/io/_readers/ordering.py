"""Put the files of a series in the order of the numbers in their names."""

import re
from collections.abc import Sequence

from tensorsketch._base.errors import warn
from tensorsketch._base.locations import Location

_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]\d+)?"


def in_order(files: Sequence[Location]) -> list[Location]:
    """Sort files, so that frame2 comes before frame10, and t_-0.5 before t_0.25 and t_0.5.

    >>> in_order(["z1", "z-1", "z0"]), in_order(["a-10", "a-9"]), in_order(["v1.10", "v1.9"])
    (['z-1', 'z0', 'z1'], ['a-9', 'a-10'], ['v1.9', 'v1.10'])
    """
    names = {file: str(file).casefold() for file in files}
    counted = sorted(files, key=lambda file: (_counting(names[file]), str(file)))
    parts = {
        file: re.split(rf"([-+]?{_NUMBER})", name, flags=re.ASCII) for file, name in names.items()
    }
    if len({tuple(split[::2]) for split in parts.values()}) > 1:  # they follow no one pattern
        return counted
    texts, *_ = (split[::2] for split in parts.values())
    columns = zip(*(split[1::2] for split in parts.values()), strict=True)
    keys = [_keys(words, before) for words, before in zip(columns, texts, strict=False)]
    places = {file: [column[row] for column in keys] for row, file in enumerate(parts)}
    measured = sorted(counted, key=places.__getitem__)
    varying = [column for column in keys if len(set(column)) > 1]
    if measured != counted and min(min(column) for column in varying) >= (1,):
        shown = ", ".join(str(file).rpartition("/")[2] for file in measured[:4])
        warn(f"the files are taken in the order of decimals ({shown}): or give a list", UserWarning)
    return measured


def _counting(name: str) -> list[str | int]:
    parts = re.split(r"(\d+)", name, flags=re.ASCII)
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)]


def _keys(words: Sequence[str], before: str) -> list[tuple[float, ...]]:
    """Return what to sort by, for the number that each name has at one place."""
    if all(word[0] == "-" for word in words) and not before.endswith(("_", "=", "/")):
        words = [word[1:] for word in words]  # it is a dash, and no sign
    fractions = [word.partition(".")[2].partition("e")[0] for word in words]
    # 1.10 beside 1.9 is a count: a decimal would be written 1.1, or all would have two places.
    if len(set(map(len, fractions))) > 1 and any(len(f) > 1 and f[-1] == "0" for f in fractions):
        return [tuple(map(int, re.findall(r"\d+", word))) for word in words]
    return [(int(word) if word.lstrip("-+").isdecimal() else float(word),) for word in words]
