"""Attributes that place a grid in space, which a selection must move or forget."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tensorsketch_backends import Array

VOXEL_AXES = ("x", "y", "z")  # those that a NIfTI volume's affine places


def attributes_of_part(
    attrs: Mapping[str, Any], picks: Mapping[str, int | range | Array]
) -> dict[str, Any]:
    """Return the attributes that are true of a part, given its positions along each axis.

    >>> attributes_of_part({"CRPIX1": 5, "OBJECT": "M31"}, {"row": range(9), "column": range(2, 9)})
    {'OBJECT': 'M31'}
    """
    kept, runs = dict(attrs), {dim: _as_run(pick) for dim, pick in picks.items()}
    if any(run is None or run.step != 1 for run in runs.values()):
        kept.pop("voxel_size", None)
    if any(run is None or (run.start, run.step) != (0, 1) for run in runs.values()):
        kept = {key: value for key, value in kept.items() if not key.startswith("CRPIX")}
    affine = np.asarray(kept.get("affine", ()), object)
    if affine.shape == (16,) and runs.keys() >= set(VOXEL_AXES):
        del kept["affine"]
        if len(even := [run for dim in VOXEL_AXES if (run := runs[dim])]) == 3:
            to_whole = np.diag([*(run.step for run in even), 1.0])
            to_whole[:3, 3] = [run.start for run in even]
            kept["affine"] = (affine.astype(float).reshape(4, 4) @ to_whole).ravel().tolist()
    return kept


def _as_run(pick: int | range | Array) -> range | None:
    """Return positions as a range, if they keep their axis and are evenly spaced."""
    if isinstance(pick, range):
        return pick
    if not np.ndim(pick):
        return None
    places = np.asarray(pick)
    step = int(places[1] - places[0]) if len(places) > 1 else 1
    even = step and (np.diff(places) == step).all()
    return range(places[0], places[-1] + step, step) if even else None
