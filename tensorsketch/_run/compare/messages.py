"""Each message of a GRIB file as a small file of its own, read with ecCodes.

So a message that cfgrib's arrays leave out is still looked for in the store.
"""

import contextlib
import datetime
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tensorsketch._base.optional import require
from tensorsketch.io._readers.grib import OF_PARAMETER, PERIOD, hours_of, needs_double
from tensorsketch_backends import Array

from .contents import Box, Contents, Stored

# A store's variable has these as attributes, after "GRIB_".
FIELD_KEYS = (
    "paramId",
    "typeOfLevel",
    "stepType",
    "gridType",
    "numberOfPoints",
    "dataType",
    *OF_PARAMETER,
)
GRID = "md5GridSection"  # an attribute of latitudes and longitudes, which stands for their values
_MISSING = float(np.finfo("f4").max)
_SECONDS = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}


def _stream(path: Path) -> Any:
    return require("cfgrib", "GRIB").FileStream(str(path), errors="raise")


def messages_in(path: Path) -> Iterator[tuple[object, Contents]]:
    """Yield where each message is in its file, and its contents."""
    grids: dict[object, dict[str, Stored]] = {}
    for place, message in _stream(path).items():
        grid = message.get(GRID, place)
        if grid not in grids:
            grids[grid] = _grid(message)
        yield place, _contents(message, grids[grid])


@contextlib.contextmanager
def opened_message(path: Path, place: object, with_grid: bool) -> Iterator[Contents]:
    """Open one message again."""
    message = _stream(path)[place]
    yield _contents(message, _grid(message) if with_grid else {})


def _map_of(message: Any) -> dict[str, int]:
    """Return the lengths of a field's axes, as cfgrib names them."""
    kind = message["gridType"]
    if kind in ("regular_ll", "regular_gg"):
        return {"latitude": message["Ny"], "longitude": message["Nx"]}
    if kind in require("cfgrib.dataset").GRID_TYPES_2D_NON_DIMENSION_COORDS:
        return {"y": message["Ny"], "x": message["Nx"]}
    return {"values": message["numberOfPoints"]}


def _as_map(message: Any, points: Array) -> Array:
    """Arrange a list that has an entry for each point, in the message's order."""
    sides = _map_of(message)
    if "longitude" in sides and message.get("jPointsAreConsecutive"):
        return np.reshape(points, list(sides.values())[::-1]).T
    return np.reshape(points, list(sides.values()))


def _grid(message: Any) -> dict[str, Stored]:
    """Return the place that ecCodes gives each point: as two lists, if the grid is regular."""
    sides, found = _map_of(message), dict[str, Stored]()
    mark = {GRID: digest} if (digest := message.get(GRID)) else {}
    for name, line in (("latitude", np.s_[:, 0]), ("longitude", np.s_[0])):
        if (points := message.get(f"{name}s")) is not None:
            places = _as_map(message, points)
            own = ([name], places[line]) if name in sides else (list(sides), places)
            found[name] = Stored.holding(*own, mark)
    return found


def _seconds(date: int, time: int) -> int:
    day = datetime.date(date // 10000, date // 100 % 100, date % 100) - datetime.date(1970, 1, 1)
    return day.days * 86400 + time // 100 * 3600 + time % 100 * 60


def _contents(message: Any, grid: dict[str, Stored]) -> Contents:
    sides, dtype = _map_of(message), np.dtype("f8" if needs_double(message) else "f4")

    def read(box: Box) -> Array:
        message["missingValue"] = _MISSING
        values = _as_map(message, np.array(message["values"], dtype))
        if message.get("alternativeRowScanning") and values.ndim == 2:
            values[1::2] = values[1::2, ::-1]
        return np.where(values == _MISSING, np.nan, values)[box]

    issued = _seconds(message["dataDate"], message["dataTime"])
    valid = _seconds(message["validityDate"], message["validityTime"])
    arrays = {
        "time": Stored.holding((), issued, _SECONDS),
        "step": Stored.holding((), valid - issued, {"units": "seconds", "dtype": "timedelta64"}),
        "valid_time": Stored.holding((), valid, _SECONDS),
    }
    numbers = {key: key for key in ("number", "directionNumber", "frequencyNumber")}
    for name, key in (numbers | {message.get("typeOfLevel", "level"): "level:float"}).items():
        if (value := message.get(key)) is not None:
            arrays[name] = Stored.holding((), value, {})
    name = message.get("cfVarName", "unknown")
    name = message.get("shortName", "unknown") if name in ("unknown", "undef") else name
    if (period := hours_of(message)[1]) is not None:
        arrays[name + PERIOD] = Stored.holding((), period, {"units": "hours"})
    attrs = {f"GRIB_{key}": message.get(key) for key in FIELD_KEYS}
    attrs |= {
        "units": message.get("units", ""),
        "coordinates": " ".join([*arrays, "latitude", "longitude"]),
    }
    field = Stored(tuple(sides), tuple(sides.values()), dtype, attrs, read)
    return Contents({name: field, **arrays, **grid})
