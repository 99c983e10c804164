"""GRIB 1 and 2, whose messages cfgrib arranges as arrays."""

import warnings
from pathlib import Path

from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.datasets import add_dataset

from .request import Request


def open_grib(request: Request) -> Catalogue:
    """Open a file. If its fields are on several sets of levels or times, each set is a group."""
    path = request.path
    if not isinstance(path, Path):
        raise ValueError(f"{path} is GRIB, whose library takes no URL: download it first")
    options = {"indexpath": "", "errors": "raise"}  # an index would be written beside the file
    with warnings.catch_warnings(action="ignore"):
        cfgrib = require("cfgrib", "GRIB")
        datasets = cfgrib.open_datasets(
            str(path.absolute()), options, cache=False, decode_times=False, decode_timedelta=False
        )
    catalogue = Catalogue({})
    for number, dataset in enumerate(datasets):
        dataset.attrs.pop("history", None)  # it tells of this reading, and not of the data
        add_dataset(catalogue, request.hold(dataset), str(number) if len(datasets) > 1 else "")
    return catalogue
