"""What the methods that give a t-SVD share."""

from tensorsketch._base import checks
from tensorsketch._sketch.accumulator import StateT
from tensorsketch._sketch.method import Method


class TubalMethod(Method[StateT]):
    """A method with one rank, whose axes have roles."""

    modes_alike, has_slices = False, True

    @staticmethod
    def checked_rank(rank: checks.PerMode, shape: checks.Shape) -> tuple[int, ...] | None:
        return (checks.integer("a tubal rank", rank),)

    @property
    def tubal_rank(self) -> int | None:
        """The rank asked for, if any."""
        return self.plan.rank[0] if self.plan.rank else None
