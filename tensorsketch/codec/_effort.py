"""How hard the encoder searches. A decoder needs none of this."""

import dataclasses
from typing import Literal, TypeAlias

from ._bases import Kind

EffortName: TypeAlias = Literal["fast", "default", "best"]
Layout: TypeAlias = tuple[int, int] | None


@dataclasses.dataclass(frozen=True)
class Effort:
    """The limits of the searches.

    Attributes
    ----------
    edge, map_edge : int
        The longest side of a tile, and of one with two axes.
    sweeps : int
        How often each mode's transform is chosen anew.
    kinds : tuple
        The fixed transforms to try.
    cells : int
        About how many a choice is judged on.
    eighths : tuple
        Learned transforms are also tried with so many eighths of their directions.
    relaxing : tuple
        Multiples of the step, at which cells that are free to move do so.
    layouts : tuple
        The longest sides of a tile's pieces, along its first axes and its last two. None is whole.
    blocks : tuple
        The sizes of block to try in coding the integers.
    strides : tuple
        The steps to try for `max_error`, as multiples of the one that a sample favours.
    """

    edge: int
    map_edge: int
    sweeps: int = 0
    kinds: tuple[Kind, ...] = ()
    cells: int = 0
    eighths: tuple[int, ...] = ()
    relaxing: tuple[float, ...] = ()
    layouts: tuple[Layout, ...] = (None,)
    blocks: tuple[int, ...] = (64,)
    strides: tuple[float, ...] = (1.0,)

    @property
    def thorough(self) -> bool:
        """Whether it tries things in full, and not only on samples."""
        return len(self.layouts) > 1

    def learns(self, length: int, fibres: int) -> bool:
        """Say whether to learn a mode's transform. A long one with few fibres seldom pays."""
        return self.thorough or length <= 64 or fibres * 6 >= length**2


_USUAL = (Kind.COSINE, Kind.WAVELET, Kind.IDENTITY, Kind.COSINE_16)
EFFORTS = {
    "fast": Effort(edge=128, map_edge=128),
    "default": Effort(
        edge=256, map_edge=1536, sweeps=1, kinds=_USUAL, cells=1 << 15, relaxing=(16, 6, 2, 1)
    ),
    "best": Effort(
        edge=512,
        map_edge=1536,
        sweeps=2,
        kinds=(*_USUAL, Kind.COSINE_8, Kind.COSINE_32),
        cells=1 << 18,
        eighths=(1, 2, 4),
        relaxing=(32, 16, 8, 8, 4, 4, 2, 2, 1, 1),
        layouts=(None, (512, 512), (64, 64), (256, 32)),
        blocks=(64, 27, 125),
        strides=(0.85, 1.0, 1.18),
    ),
}
