"""What stays exact whatever bound is given for all: labels, dates and classes."""

import functools
import math
import re

import numpy as np

from tensorsketch._base.arrays import on_host
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import Encoding, holds_numbers
from tensorsketch._data.labels import LABEL_IMAGE, PALETTE, cited_names, plain_attributes
from tensorsketch._data.times import is_time
from tensorsketch_backends import Array

SMALL = 1 << 16  # cells
UNLESS_NAMED = _LABEL, _SHORT, _CLASSES = "label", "short list", "classes"

_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}
# These mark a mesh's tables, and the indices of ragged or gathered arrays.
_OF_INDICES = {"cf_role", "start_index", "sample_dimension", "instance_dimension", "compress"}
_OF_PLACES = {"latitude", "longitude", "degrees_north", "degrees_east"}
# Words in the name of a variable of integers.
_OF_DATES = {"date", "datesec", "datetime", "timestamp", "year", "month", "day", "doy", "yyyymmdd"}
_OF_CLASSES = {
    *("class", "classes", "classification", "category", "categories", "type", "code"),
    *("label", "labels", "seg", "segmentation", "id", "ids", "landcover", "landuse", "lulc"),
    *("mask", "masks", "flag", "flags", "qa", "qc", "quality", "status"),
}
_DATE_FORMAT = re.compile(r"yy(yy)?\W?(mm|ddd|doy)|%y\W?%[mj]", re.IGNORECASE)
_DATE_FIELDS = ((1500, 2500), (1, 12), (1, 31), (0, 24), (0, 59), (0, 60))  # year to second

# A chunk of whole numbers looks like classes if it has patches of one value. Away from its
# commonest value, few neighbours differ; and it has few values, or they seldom differ by just 1.
_MOST_CHANGES, _FEW_VALUES, _MOST_SMALL_STEPS = 0.3, 32, 0.5
_SAMPLE_ROWS, _SHORTEST_ROW = 32, 8


def reasons_to_be_exact(catalogue: Catalogue) -> dict[str, str | None]:
    """Say why each variable is exact, or None if it may have an error."""
    variables, labels = catalogue.variables, catalogue.labels()
    terms = {  # such as a surface pressure, which is data as much as it is a label
        catalogue.find(name, key)
        for key, variable in variables.items()
        for name in cited_names(variable.attrs, ["formula_terms", "cell_measures"])
    }
    of_meshes = {
        catalogue.find(name, key)
        for key, variable in variables.items()
        for word, names in plain_attributes(variable.attrs).items()
        if word.endswith(("_coordinates", "_connectivity"))
        for name in str(names).split()
    }
    has_tensors = any(len(v.shape) > 1 and key not in labels for key, v in variables.items())

    def reason(key: str, variable: Variable) -> str | None:
        if not holds_numbers(variable.dtype):
            return "text" if variable.dtype.kind in "OSTU" else "not numbers"
        attrs = variable.attrs
        if variable.dtype.kind == "b" or attrs.keys() & _FLAGS or str(attrs.get("dtype")) == "bool":
            return "flags"
        if key in labels and (key not in terms or len(variable.shape) < 2):
            return "coordinate"
        about = {str(attrs.get(name)) for name in ("standard_name", "units")}
        if (
            key in labels
            or key in of_meshes
            or attrs.keys() & _OF_INDICES
            or is_time(attrs)
            or about & _OF_PLACES
            or key.endswith(("_bnds", "_bounds"))
            or _is_date(key, variable)
        ):
            return _LABEL
        if _is_classes(key, variable):
            return _CLASSES
        if not variable.shape or not variable.size:
            return "one value" if variable.size else "empty"
        is_short = len(variable.shape) < 2 and variable.size <= SMALL
        beside_others = has_tensors or (_is_whole(variable) and len(variables) > len(labels) + 1)
        return _SHORT if beside_others and is_short else None

    return {key: reason(key, variable) for key, variable in variables.items()}


def _is_whole(variable: Variable) -> bool:
    return variable.dtype.kind in "iu" and variable.encoding.unpacked is None


def _words(*names: object) -> set[str]:
    """Return the words of some names.

    >>> sorted(_words("cloudType_2", "QA"))
    ['cloud', 'qa', 'type']
    """
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(names))}


def _is_date(key: str, variable: Variable) -> bool:
    """Say whether it holds dates as their digits, such as 20240131, or a part of dates."""
    about = [str(variable.attrs.get(name, "")) for name in ("units", "long_name", "format")]
    words = _words(key.rpartition("/")[2]) | (_words(about[1]) & {"date"})
    return any(map(_DATE_FORMAT.search, about)) or (_is_whole(variable) and bool(words & _OF_DATES))


def _is_classes(key: str, variable: Variable) -> bool:
    attrs = {name: str(value) for name, value in variable.attrs.items()}
    is_marked = any(mark.items() <= attrs.items() for mark in (PALETTE, LABEL_IMAGE))
    words = _words(key, attrs.get("long_name", ""), attrs.get("standard_name", ""))
    in_table = "code table" in attrs.get("units", "").lower()  # as GRIB has them
    return is_marked or in_table or (_is_whole(variable) and bool(words & _OF_CLASSES))


def looks_like_labels(codes: Array, encoding: Encoding) -> bool:
    """Say whether a chunk is a label image, or dates as digits. A quick sample is tried first."""
    if encoding.unpacked is not None or not codes.ndim:
        return False
    rows = [axis for axis, length in enumerate(codes.shape) if length >= _SHORTEST_ROW]
    each = _SAMPLE_ROWS ** (1 / max(1, len(rows) - 1))
    steps = [
        1 if [a] == rows[-1:] and len(rows) > 1 else math.ceil(n / each)
        for a, n in enumerate(codes.shape)
    ]
    sample = on_host(codes[tuple(slice(None, None, step) for step in steps)])
    if sample.dtype.kind in "bc" or not _are_whole(sample):
        return False
    tests = [functools.partial(_are_dates, encoding=encoding)]
    tests += [functools.partial(_has_patches, axis=rows[-1])] if len(rows) > 1 else []
    passed = [test for test in tests if test(sample)]
    return bool(passed) and _are_whole(cells := on_host(codes)) and any(t(cells) for t in passed)


def _are_whole(codes: Array) -> bool:
    return codes.dtype.kind != "f" or not (np.floor(codes) < codes).any()


def _are_dates(codes: Array, encoding: Encoding) -> bool:
    """Say whether all values, but for gaps and what is not above 0, are dates such as 20240131."""
    values = codes[(codes > 0) & ~np.isin(codes, encoding.fills)]
    if not values.size or not 10**5 <= float(values.max()) < 10**14:
        return False
    values = values.astype(np.int64)
    fields = (len(str(values.max())) - 4) // 2
    for least, most in reversed(_DATE_FIELDS[: fields + 1]):
        values, field = np.divmod(values, 10**4 if most > 99 else 100)
        if field.min() < least or field.max() > most:
            return False
    return not values.any()


def _has_patches(codes: Array, axis: int) -> bool:
    values, counts = np.unique(codes, return_counts=True)
    rows = np.moveaxis(codes, axis, -1)
    left, right, commonest = rows[..., :-1], rows[..., 1:], values[counts.argmax()]
    present = (left == left) & (right == right)
    changes = present & (left != right)
    pairs = np.count_nonzero(present & ((left != commonest) | (right != commonest)))
    if np.count_nonzero(changes) > _MOST_CHANGES * pairs:
        return False
    steps = np.abs(left[changes].astype(float) - right[changes])
    small_steps = int(np.count_nonzero(steps == 1))
    return len(values) <= _FEW_VALUES or small_steps < _MOST_SMALL_STEPS * len(steps)
