"""The table of methods. No other code knows one by its name."""

from typing import Literal, TypeAlias

from tensorsketch._data.field import EntryField, Field
from tensorsketch._sketch.method import AnyMethod
from tensorsketch._sketch.sketch import AnySketch
from tensorsketch.count import CountSketch
from tensorsketch.train import TrainSketch
from tensorsketch.train._method import TrainMethod
from tensorsketch.tubal import FrequentDirections, TwoSidedSketch
from tensorsketch.tubal._directions.method import DirectionsMethod
from tensorsketch.tubal._two_sided.method import TwoSidedMethod
from tensorsketch.tucker import IncrementalTucker, TuckerSketch
from tensorsketch.tucker._incremental.method import IncrementalMethod
from tensorsketch.tucker._sketch.method import TuckerSketchMethod
from tensorsketch.tucker._sparse.method import SparseMethod

TuckerName: TypeAlias = Literal["incremental", "tucker-sketch"]
TubalName: TypeAlias = Literal["two-sided", "frequent-directions"]
TrainName: TypeAlias = Literal["train"]

# Each name's method for `compress`, and its sketch for the command `sketch`.
_TABLE: dict[str, tuple[type[AnyMethod] | None, type[AnySketch] | None]] = {
    "incremental": (IncrementalMethod, IncrementalTucker),
    "tucker-sketch": (TuckerSketchMethod, TuckerSketch),
    "two-sided": (TwoSidedMethod, TwoSidedSketch),
    "frequent-directions": (DirectionsMethod, FrequentDirections),
    "train": (TrainMethod, TrainSketch),
    "count": (None, CountSketch),
    "sparse HOSVD": (SparseMethod, None),  # chosen by `method_for` alone
}
METHODS = {name: method for name, (method, _) in _TABLE.items() if method}
SKETCHES = {name: sketch for name, (_, sketch) in _TABLE.items() if sketch}
CHOICES = [name for name in METHODS if name in SKETCHES]


def method_for(asked: str, data: Field) -> str:
    """Return the method to run. The default gives way if the field has no dense blocks."""
    if not isinstance(data, EntryField) or not data.scattered or METHODS[asked].any_order:
        return asked
    if asked != "incremental":
        data.check_dense()
    return "sparse HOSVD" if data.count <= SparseMethod.MOST_ENTRIES else "tucker-sketch"
