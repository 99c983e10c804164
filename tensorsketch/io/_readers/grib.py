"""GRIB 1 and 2, whose messages cfgrib arranges as arrays."""

import collections
import contextlib
import math
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.datasets import add_dataset

from .request import Request

if TYPE_CHECKING:
    import xarray

# Of the messages that agree in these keys, cfgrib reads only the first, and says nothing.
_PLACE = (
    *("paramId", "dataType", "stepType", "typeOfLevel", "level:float", "gridType"),
    *("numberOfPoints", "number", "dataDate", "dataTime", "endStep"),
    *("directionNumber", "frequencyNumber"),
)
# What tells such messages apart. The first is kept for each step, and the others as attributes.
_PERIOD = "stepRange"
_DETAILS = (
    *("topLevel", "bottomLevel", "discipline", "parameterCategory", "parameterNumber"),
    *("percentileValue", "lowerLimit", "upperLimit", "derivedForecast", "constituentType"),
)
_MOST_REPEATS = 200  # of one place in a file


def open_grib(request: Request) -> Catalogue:
    """Open a file. If its fields are on several sets of levels or times, each set is a group."""
    path = request.path
    if not isinstance(path, Path):
        raise ValueError(f"{path} is GRIB, whose library takes no URL: download it first")
    with warnings.catch_warnings(action="ignore"):
        repeats = _repeats(path)
        if max(repeats, default=0) == 0:
            datasets = _datasets(path)
        else:
            parts = _split(path, repeats, Path(request.hold(tempfile.TemporaryDirectory())))
            datasets = [dataset for part in parts for dataset in _detailed_datasets(part)]
    catalogue = Catalogue({})
    for number, dataset in enumerate(datasets):
        dataset.attrs.pop("history", None)  # it tells of this reading, and not of the data
        add_dataset(catalogue, request.hold(dataset), str(number) if len(datasets) > 1 else "")
    if (lost := len(repeats) - sum(map(_places_in, datasets))) > 0:
        catalogue.unread = [f"{lost} of its {len(repeats)} messages, which cfgrib cannot arrange"]
    return catalogue


def _messages(path: Path) -> Iterator[Any]:
    stream = require("cfgrib", "GRIB").FileStream(str(path), errors="raise")
    return (message for _, message in stream.items())


def _repeats(path: Path) -> list[int]:
    """Return, for each message, how many earlier ones have the same place."""
    seen, repeats = collections.Counter[str](), []
    for message in _messages(path):
        place = repr([message.get(key) for key in _PLACE])
        repeats.append(seen[place])
        seen[place] += 1
        if seen[place] > _MOST_REPEATS:
            raise ValueError(
                f"{path} has over {_MOST_REPEATS} messages of one field, level and time: "
                "split it with grib_copy, by the key in which they differ"
            )
    return repeats


def _split(path: Path, repeats: Sequence[int], folder: Path) -> list[Path]:
    """Copy the messages to files in which no place is repeated."""
    parts = [folder / f"{repeat}.grib" for repeat in range(max(repeats) + 1)]
    for message, repeat in zip(_messages(path), repeats, strict=True):
        with parts[repeat].open("ab") as file:
            message.write(file)
    return parts


def _datasets(path: Path, **options: object) -> list["xarray.Dataset"]:
    options |= {"indexpath": "", "errors": "raise"}  # an index would be written beside the file
    return require("cfgrib", "GRIB").open_datasets(
        str(path.absolute()), options, cache=False, decode_times=False, decode_timedelta=False
    )


def _detailed_datasets(path: Path) -> list["xarray.Dataset"]:
    """Return the data sets, with the keys that tell them from those of the other parts."""
    with contextlib.suppress(ValueError, KeyError):  # the step does not decide the period
        return _datasets(path, read_keys=_DETAILS, extra_coords={_PERIOD: "step"})
    return _datasets(path, read_keys=(*_DETAILS, _PERIOD))


def _places_in(dataset: "xarray.Dataset") -> int:
    """Return how many messages a data set has room for."""
    on_map = {"latitude", "longitude", "x", "y", "values"}
    return sum(
        math.prod(length for dim, length in variable.sizes.items() if dim not in on_map)
        for variable in dataset.data_vars.values()
    )
