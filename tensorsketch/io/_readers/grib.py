"""GRIB 1 and 2, whose messages cfgrib arranges as arrays.

The messages' headers are read first, to make up for what cfgrib would drop or misplace.
"""

import collections
import dataclasses
import functools
import hashlib
import math
import tempfile
import warnings
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.datasets import add_dataset
from tensorsketch_backends import Array

from .request import Request

if TYPE_CHECKING:
    import xarray

PERIOD = "_period"  # ends the name of a label: the hours that a field is a sum or a mean over
# What names a parameter that ecCodes does not know, in GRIB 2 and GRIB 1.
OF_PARAMETER = (
    "discipline",
    "parameterCategory",
    "parameterNumber",
    "table2Version",
    "indicatorOfParameter",
)
_OF_FIELD = ("paramId", "stepType", "typeOfLevel")
# Of the messages that agree in these keys too, cfgrib reads only the first, and says nothing.
_OF_PLACE = (
    *("dataType", "level:float", "gridType", "numberOfPoints", "number", "dataDate", "dataTime"),
    *("endStep", "directionNumber", "frequencyNumber"),
)
# What may tell such messages apart. These become attributes.
_DETAILS = (
    *OF_PARAMETER,
    *("topLevel", "bottomLevel", "percentileValue", "lowerLimit", "upperLimit"),
    *("derivedForecast", "constituentType"),
)
_MOST_PARTS = 200  # that a file is split into
_GRIDS: "weakref.WeakValueDictionary[object, Array]" = weakref.WeakValueDictionary()


class _Header(NamedTuple):
    """What is known of a message. Those of one `part` can be given to cfgrib together."""

    part: tuple[object, ...]
    field: tuple[object, ...]
    step: float
    period: float | None
    needs_double: bool


def open_grib(request: Request) -> Catalogue:
    """Open a file. If its fields are on several sets of levels or times, each set is a group."""
    path = request.path
    if not isinstance(path, Path):
        raise ValueError(f"{path} is GRIB, whose library takes no URL: download it first")
    with warnings.catch_warnings(action="ignore"):
        headers, files = _headers(path), {}
        parts = list(dict.fromkeys(header.part for header in headers))
        if len(parts) > 1:
            files = _split(path, headers, Path(request.hold(tempfile.TemporaryDirectory())))
        datasets = []
        for part in parts:
            own = [header for header in headers if header.part == part]
            is_detailed = len(parts) > 1 or len(part) > 1
            is_double = request.every and any(header.needs_double for header in own)
            found = _datasets(files.get(part, path), is_detailed, is_double)
            datasets += [_with_periods(dataset, own) for dataset in found]
    catalogue = Catalogue({}, held_bytes=sum(file.stat().st_size for file in files.values()))
    for number, dataset in enumerate(datasets):
        dataset.attrs.pop("history", None)  # it tells of this reading, and not of the data
        add_dataset(
            catalogue, _with_true_longitudes(dataset), str(number) if len(datasets) > 1 else ""
        )
    for key, variable in catalogue.variables.items():
        if variable.attrs.get("GRIB_jPointsAreConsecutive") and variable.axes[-1] == "longitude":
            load = functools.partial(_ByColumns, variable.load())
            catalogue.variables[key] = dataclasses.replace(variable, load=load)
    _share_grids(catalogue)
    if (lost := len(headers) - sum(map(_places_in, datasets))) > 0:
        catalogue.unread = [f"{lost} of its {len(headers)} messages, which cfgrib cannot arrange"]
    return catalogue


def _share_grids(catalogue: Catalogue) -> None:
    """Hold each grid once for all groups and open files. cfgrib makes a copy for each."""
    for key, variable in catalogue.variables.items():
        if key.rpartition("/")[2] in ("latitude", "longitude"):
            values = variable.values()
            mark = values.shape, hashlib.sha256(values.tobytes()).digest()
            if (known := _GRIDS.setdefault(mark, values)) is values:
                catalogue.held_bytes = (catalogue.held_bytes or 0) + values.nbytes
            load = functools.partial(np.asarray, known)
            catalogue.variables[key] = dataclasses.replace(variable, load=load)


def _messages(path: Path) -> Iterator[Any]:
    stream = require("cfgrib", "GRIB").FileStream(str(path), errors="raise")
    return (message for _, message in stream.items())


def hours_of(message: Any) -> tuple[float, float | None]:
    """Return a message's step, and the period that it is a sum or a mean over, if it is one."""
    hours = require("cfgrib.cfmessage", "GRIB").from_grib_step
    if message.get("endStep") is None:
        return 0.0, None
    is_instant = message.get("stepType", "instant") == "instant"
    return hours(message), None if is_instant else hours(message) - hours(message, "startStep:int")


def needs_double(message: Any) -> bool:
    """Say whether single precision would make two of a message's codes the same value."""
    bits, least = message.get("bitsPerValue", 0), message.get("referenceValue")
    if not bits or least is None or "ieee" in message.get("packingType", ""):
        return bits > 32 or message.get("precision") == 2
    step = 2.0 ** message.get("binaryScaleFactor", 0)
    return max(abs(least), abs(least + step * 2**bits)) > step * 2**23


def _headers(path: Path) -> list[_Header]:
    """A message goes in a later part if an earlier one has its place, or is of another unknown."""
    seen, headers = collections.Counter[str](), []
    for message in _messages(path):
        if message.get("gridDescriptionSectionPresent") == 0 and not message.get("numberOfPoints"):
            raise ValueError(
                f"{path} names its grid by the number {message.get('gridDefinition')} alone, which "
                "ecCodes does not know: convert it to GRIB 2 with NCEP's cnvgrib"
            )
        field = tuple(message.get(key) for key in _OF_FIELD)
        unknown = () if field[0] else tuple(message.get(key) for key in OF_PARAMETER)
        place = repr([field, unknown, *(message.get(key) for key in _OF_PLACE)])
        headers.append(
            _Header((seen[place], *unknown), field, *hours_of(message), needs_double(message))
        )
        seen[place] += 1
    if len({header.part for header in headers}) > _MOST_PARTS:
        raise ValueError(
            f"{path} has over {_MOST_PARTS} unknown parameters, or messages of one field, level "
            "and time: split it with grib_copy, by the key in which they differ"
        )
    return headers


def _split(path: Path, headers: Sequence[_Header], folder: Path) -> dict[object, Path]:
    """Copy the messages to a file for each part."""
    files: dict[object, Path] = {}
    for message, header in zip(_messages(path), headers, strict=True):
        with files.setdefault(header.part, folder / f"{len(files)}.grib").open("ab") as file:
            message.write(file)
    return files


def _datasets(path: Path, is_detailed: bool, is_double: bool) -> list["xarray.Dataset"]:
    options = {
        "indexpath": "",  # an index would be written beside the file
        "errors": "raise",
        "read_keys": ["pv", *(_DETAILS if is_detailed else ())],  # pv defines hybrid levels
        "values_dtype": np.dtype("f8" if is_double else "f4"),
    }
    return require("cfgrib", "GRIB").open_datasets(
        str(path.absolute()), options, cache=False, decode_times=False, decode_timedelta=False
    )


def _with_periods(dataset: "xarray.Dataset", headers: Sequence[_Header]) -> "xarray.Dataset":
    """Label each sum or mean with its period at each step. One that is not known is NaN."""
    periods = collections.defaultdict(set)
    for header in headers:
        if header.period is not None:
            periods[header.field, header.step].add(header.period)
    for name, variable in dataset.data_vars.items() if "step" in dataset.coords else ():
        field, steps = tuple(variable.attrs.get(f"GRIB_{key}") for key in _OF_FIELD), dataset.step
        found = [periods.get((field, step), ()) for step in np.ravel(steps).tolist()]
        if any(found):
            hours = np.reshape(
                [min(own) if len(own) == 1 else np.nan for own in found], steps.shape
            )
            about = {"long_name": f"period of {name}, which ends at the step", "units": "hours"}
            dataset = dataset.assign_coords({f"{name}{PERIOD}": (steps.dims, hours, about)})
    return dataset


def _with_true_longitudes(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """cfgrib lists longitudes as rising, even where the values go from east to west."""
    westwards = any(v.attrs.get("GRIB_iScansNegatively") for v in dataset.data_vars.values())
    if westwards and "longitude" in dataset.dims and dataset.longitude[0] < dataset.longitude[-1]:
        return dataset.assign_coords(longitude=dataset.longitude.variable[::-1])
    return dataset


class _ByColumns:
    """Maps whose values go down each column in turn, which cfgrib takes for rows."""

    def __init__(self, maps: "xarray.Variable") -> None:
        self._maps, self.shape, self.dtype = maps, maps.shape, maps.dtype

    def __getitem__(self, key: Any) -> Array:
        runs = [run for run in np.index_exp[key] if run is not ...]
        box = runs + [slice(None)] * (len(self.shape) - len(runs))
        maps = self._maps[tuple(box[:-2])].values
        columns = maps.reshape(*maps.shape[:-2], *self.shape[:-3:-1])
        return columns.swapaxes(-1, -2)[..., box[-2], box[-1]]


def _places_in(dataset: "xarray.Dataset") -> int:
    """Return how many messages a data set has room for."""
    on_map = {"latitude", "longitude", "x", "y", "values"}
    return sum(
        math.prod(length for dim, length in variable.sizes.items() if dim not in on_map)
        for variable in dataset.data_vars.values()
    )
