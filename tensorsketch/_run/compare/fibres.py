"""A sample of whole fibres along each axis, and what the store did to their slopes and spectra.

The fibres run across files and chunks, so a seam between those shows.

References
----------
Welch, "The use of fast Fourier transform for the estimation of power spectra", IEEE Trans. Audio
Electroacoust. 15 (1967).
"""

import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._linalg.sampling import spread_evenly
from tensorsketch_backends import Array

from .decoding import Cells, Meaning
from .report import AxisErrors

_CELLS = 1 << 18  # in the sample along one axis, about
_LONGEST = 1 << 15  # of a fibre. A longer one gives its middle
_SEGMENTS = (8, 512)  # the least and the most cells in a segment of a spectrum
_LEAST_USED = 0.25  # of the cells that are present: segments are halved until they hold so many


class Fibres:
    """The source's and the store's values in some fibres along one axis. NaN is not compared."""

    def __init__(self, axis: int, length: int, covered: Sequence[Array]) -> None:
        """`covered` has the store's positions along each axis that the source reaches, in order."""
        self._axis, self._length = axis, length
        start = max(0, len(covered[axis]) - _LONGEST) // 2
        first, last = covered[axis][start], covered[axis][start : start + _LONGEST][-1]
        picks = {axis: np.arange(first, min(last + 1, first + _LONGEST))}
        others = sorted(set(range(len(covered))) - {axis}, key=lambda other: len(covered[other]))
        wanted = _CELLS / len(picks[axis])
        for done, other in enumerate(others):
            count = min(len(covered[other]), math.ceil(wanted ** (1 / (len(others) - done))))
            picks[other] = covered[other][np.unique(spread_evenly(count, len(covered[other])))]
            wanted /= count
        self._picks = [picks[own] for own in range(len(covered))]
        self._values = np.full((2, *map(len, self._picks)), np.nan)

    def add(
        self, at: Sequence[Array], source: Meaning, ours: Array, store: Meaning, theirs: Array
    ) -> None:
        """Take the sample's cells from a block of each, whose positions in the store are `at`."""
        found = [
            np.intersect1d(own, picks, return_indices=True)[1:]
            for own, picks in zip(at, self._picks, strict=True)
        ]
        here, there = (np.ix_(*indices) for indices in zip(*found, strict=True))
        pair = np.stack([_numbers(source.cells(ours[here])), _numbers(store.cells(theirs[here]))])
        self._values = self._values.astype(np.result_type(self._values, pair), copy=False)
        pair = np.where(np.isfinite(pair).all(axis=0), pair, np.nan)
        self._values[0][there], self._values[1][there] = pair

    def beside(self, max_error: Array, rmse: Array, gaps_changed: Array) -> AxisErrors:
        """Return what the sample shows, beside the figures of each step that are from all cells."""
        steps = self._picks[self._axis]
        pair = np.moveaxis(self._values, self._axis + 1, -1).reshape(2, -1, len(steps))
        present = ~np.isnan(pair[0])
        with np.errstate(all="ignore"):  # what has no cells is NaN, and what overflows is infinite
            unit = 2.0 ** (math.frexp(abs(pair[0]).max(initial=0, where=present))[1] - 1)
            source, stored = pair / unit
            counts, std = present.sum(axis=0), np.full(self._length, np.nan)
            centred = source - np.nansum(source, axis=0) / counts
            std[steps] = unit * np.sqrt(np.nansum(abs(centred) ** 2, axis=0) / counts)
            series = [source, stored, stored - source]
            slopes, errors = (np.nansum(abs(np.diff(own)) ** 2) for own in series[::2])
            frequency, spectra = _spectra(series, present)
            of_source, of_store, of_errors = (spectrum * unit * unit for spectrum in spectra)
        return AxisErrors(
            max_error=max_error,
            rmse=rmse,
            gaps_changed=gaps_changed,
            std=std,
            gradient_error=math.sqrt(errors / slopes) if slopes else math.nan,
            frequency=frequency,
            spectrum=of_source,
            stored_spectrum=of_store,
            error_spectrum=of_errors,
        )


def _numbers(cells: Cells) -> Array:
    values = cells.values.astype(np.result_type(cells.values, float))
    return np.where(cells.missing | cells.invalid | cells.unwritten, np.nan, values)


def _segments(present: Array) -> tuple[Array, Array]:
    """Return an index of segments that have no gap, and that overlap by half."""
    shortest, size = _SEGMENTS[0], min(present.shape[1], _SEGMENTS[1])
    gaps = np.cumsum(np.pad(~present, ((0, 0), (1, 0))), axis=1)
    rows = starts = np.arange(0)
    while size >= shortest:
        hop = size - size // 2
        rows, starts = np.nonzero((gaps[:, size:] == gaps[:, :-size])[:, ::hop])
        starts *= hop
        if len(rows) * hop >= _LEAST_USED * present.sum() or size // 2 < shortest:
            break
        size //= 2
    return rows[:, None], starts[:, None] + np.arange(size)


def _spectra(series: Sequence[Array], present: Array) -> tuple[Array, list[Array]]:
    """Return frequencies above 0, and the one-sided power density of each set of fibres."""
    index = _segments(present)
    count, size = index[1].shape
    if not count:
        return np.zeros(0), [np.zeros(0) for _ in series]
    window, spectra = np.hanning(size + 1)[:-1], []
    frequency = np.fft.rfftfreq(size)[1:]
    weights = np.where(frequency < 0.5, 2, 1) / (window @ window) / count
    for fibres in series:
        segments = fibres[index]
        segments = (segments - segments.mean(axis=1, keepdims=True)) * window
        parts = [segments.real, segments.imag] if np.iscomplexobj(segments) else [segments]
        spectra.append(weights * sum((abs(np.fft.rfft(part)[:, 1:]) ** 2).sum(0) for part in parts))
    return frequency, spectra
