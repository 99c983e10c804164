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
from tensorsketch_backends import Array

from .contents import Box, Contents, Stored

# A store's variable has these as attributes, after "GRIB_".
FIELD_KEYS = ("paramId", "typeOfLevel", "stepType", "gridType", "numberOfPoints", "dataType")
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


def _grid(message: Any) -> dict[str, Stored]:
    sides, found = _map_of(message), dict[str, Stored]()
    mark = {GRID: digest} if (digest := message.get(GRID)) else {}
    for name in ("latitude", "longitude"):
        if name in sides:
            found[name] = Stored.holding([name], np.ravel(message[f"distinct{name.title()}s"]), {})
        elif (places := message.get(f"{name}s")) is not None:
            found[name] = Stored.holding(
                list(sides), np.reshape(places, list(sides.values())), mark
            )
    return found


def _seconds(date: int, time: int) -> int:
    day = datetime.date(date // 10000, date // 100 % 100, date % 100) - datetime.date(1970, 1, 1)
    return day.days * 86400 + time // 100 * 3600 + time % 100 * 60


def _contents(message: Any, grid: dict[str, Stored]) -> Contents:
    sides = _map_of(message)

    def read(box: Box) -> Array:
        message["missingValue"] = _MISSING
        values = np.array(message["values"], "f4").reshape(list(sides.values()))
        if message.get("alternativeRowScanning") and values.ndim == 2:
            values[1::2] = values[1::2, ::-1]
        return np.where(values == _MISSING, np.nan, values)[box]

    issued = _seconds(message["dataDate"], message["dataTime"])
    valid = _seconds(message["validityDate"], message["validityTime"])
    arrays = {
        "time": Stored.holding((), issued, _SECONDS),
        "step": Stored.holding((), valid - issued, {"units": "seconds", "dtype": "timedelta64"}),
    }
    numbers = {key: key for key in ("number", "directionNumber", "frequencyNumber")}
    for name, key in (numbers | {message.get("typeOfLevel", "level"): "level:float"}).items():
        if (value := message.get(key)) is not None:
            arrays[name] = Stored.holding((), value, {})
    attrs = {f"GRIB_{key}": message.get(key) for key in FIELD_KEYS}
    attrs["coordinates"] = " ".join([*arrays, "latitude", "longitude"])
    name = message.get("cfVarName", "unknown")
    name = message.get("shortName", "unknown") if name in ("unknown", "undef") else name
    field = Stored(tuple(sides), tuple(sides.values()), np.dtype("f4"), attrs, read)
    return Contents({name: field, **arrays, **grid})
