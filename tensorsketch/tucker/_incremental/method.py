"""`compress(method="incremental")`."""

import math

from tensorsketch._data.field import Piece
from tensorsketch._execute.executor import Tally
from tensorsketch._linalg.measures import Measures
from tensorsketch._linalg.target import Target
from tensorsketch._model.tucker import Tucker
from tensorsketch._sketch.method import Method
from tensorsketch_backends import Array, Device

from .accumulator import Design, TuckerStream


class IncrementalMethod(Method[TuckerStream]):
    """The only method that grows to meet its target."""

    knows_norm = takes_whole = True

    def start(self, device: Device) -> TuckerStream:
        plan, target = self.plan, self.plan.target
        design = Design(
            plan.stream_shape, plan.rank, target.tol, plan.seed, target.rmse, target.relative_to
        )
        return TuckerStream(design, plan.dtype, device)

    def take(self, state: TuckerStream, piece: Piece, measures: Measures) -> None:
        plan = self.plan
        fits = math.prod(n or 1 for n in plan.shape) * 4 <= state.backend.block_bytes
        state.patient = fits and state.parts == 1
        state.append_measured(piece.values, measures)

    def outright(self, state: TuckerStream, array: Array, target: Target) -> Tucker | None:
        return state.outright(state.admit(array), target)

    def finish(self, state: TuckerStream, target: Target, again: Tally | None) -> Tucker:
        state.require_data()
        state.measures = target.measures
        with state.backend.scope():
            return state.last_model()
