"""`compress(method="two-sided")`."""

from tensorsketch._execute.executor import Tally
from tensorsketch._linalg.target import Target
from tensorsketch._sketch.method import RANK_FOR_ERROR, Method
from tensorsketch.tubal._model import TSVD
from tensorsketch_backends import Device

from .accumulator import TwoSidedSums
from .design import Design


class TwoSidedMethod(Method[TwoSidedSums]):
    """A two-sided sketch of the default sizes, under the DCT."""

    modes_alike, any_order = False, True

    def start(self, device: Device) -> TwoSidedSums:
        plan, (rank,) = self.plan, self.plan.rank or (RANK_FOR_ERROR,)
        design = Design.checked(plan.shape, rank, None, None, "gaussian", "dct", plan.seed)
        return TwoSidedSums(design, plan.dtype, device)

    def finish(self, state: TwoSidedSums, target: Target, again: Tally | None) -> TSVD:
        return state.model(self.plan.rank[0] if self.plan.rank else None, target)
