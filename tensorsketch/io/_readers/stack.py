"""Sources that are stored one slice after another, such as pages or files."""

from abc import abstractmethod

import numpy as np

from tensorsketch._base.arrays import cut_axis
from tensorsketch._data.field import SlicedField
from tensorsketch_backends import Array


class StackField(SlicedField):
    """Along any axis but the first, each block takes a whole pass."""

    ahead = True

    @abstractmethod
    def _slice(self, index: int) -> Array:
        """Return one slice along axis 0, without that axis."""

    def read(self, axis: int, run: slice) -> Array:
        if axis:
            parts = [cut_axis(self._slice(i), axis - 1, run).copy() for i in range(self.shape[0])]
        else:
            parts = [self._slice(index) for index in range(run.start, run.stop)]
        return (np.ma.stack if any(map(np.ma.isMA, parts)) else np.stack)(parts)
