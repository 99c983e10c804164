"""Video, decoded by PyAV: frames x height x width, and then RGB unless it is grey."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import numpy as np

from tensorsketch._base.errors import RemoteError
from tensorsketch._base.locations import size_of
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.extras import Extras
from tensorsketch._data.field import StreamField
from tensorsketch_backends import Array

from .containers import declared_bytes
from .request import Request

if TYPE_CHECKING:
    import av

# A playlist could name any address or file, so only the file itself is ever read.
_OPTIONS = {"protocol_whitelist": "none"}


class _Input:
    """A file that ends where its server fails. PyAV would print the error, or raise it later."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.seek, self.tell = file, file.seek, file.tell
        self.name = getattr(file, "name", "")  # FFmpeg tells some formats by it
        self._failure: RemoteError | None = None

    def read(self, size: int) -> bytes:
        try:
            return self._file.read(size)
        except RemoteError as failure:
            self._failure = failure.again()
            return b""

    def check(self) -> None:
        """Raise the failure, if there was one."""
        if self._failure is not None:
            raise self._failure.again() from None


class _Video(StreamField):
    ahead = True

    def __init__(self, request: Request) -> None:
        super().__init__()
        self._path = request.path
        with self._path.open("rb") as file:
            size = size_of(self._path)
            if (declared := declared_bytes(file, size)) > size:
                raise ValueError(f"{self._path} is cut off: it has {size} bytes of {declared}")
        with self._playing() as (video, _):
            shown = video.streams.video[0]
            self.frame_rate = float(shown.average_rate or 0)
            self.left_out = [
                f"its {s.type} stream" for s in video.streams if s.index != shown.index
            ]
            packets = video.demux(video=0)  # an edit list marks those that are not shown
            self.expected = sum(p.size > 0 and not (p.is_corrupt or p.is_discard) for p in packets)
        with self._playing() as (video, _):
            first = next(video.decode(video=0), None)
        if first is None:
            raise ValueError(f"{self._path} is cut off: it has no frame")
        if "f32" in first.format.name or "f16" in first.format.name:
            raise ValueError(f"{self._path} has pixels of floats, which are not supported in video")
        deep = first.format.components[0].bits > 8
        self.dtype = np.dtype("uint16" if deep else "uint8")
        of_8_bits, of_16_bits = ("gray", "gray16le") if request.gray else ("rgb24", "rgb48le")
        self._pixels = of_16_bits if deep else of_8_bits
        self._sides, self._turns = (first.width, first.height), round(first.rotation / 90) % 4
        upright = self._sides if self._turns % 2 else self._sides[::-1]
        self.shape = (None, *upright, *[3] * (not request.gray))

    @contextlib.contextmanager
    def _playing(self) -> Iterator[tuple["av.container.InputContainer", _Input]]:
        with self._path.open("rb") as raw:
            file = _Input(raw)
            try:
                with self._opened(file) as video:
                    yield video, file
            except Exception:
                file.check()
                raise
            file.check()

    def _opened(self, file: _Input) -> "av.container.InputContainer":
        av = require("av", "video")
        try:
            video = av.open(file, "r", container_options=_OPTIONS)
        except av.FFmpegError as error:
            raise ValueError(
                f"{self._path} is cut off, or in no format that is known ({error.strerror}); "
                "for raw binary, give its shape and dtype"
            ) from None
        if not video.streams.video or video.format.name == "tty":
            video.close()
            raise ValueError(f"{self._path} has no video, and is in no other format that is known")
        if video.streams.video[0].codec_context is None:
            video.close()
            raise ValueError(f"{self._path} has a video codec that PyAV lacks: convert it first")
        return video

    def _stream(self) -> Iterator[Array]:
        with self._playing() as (video, file):
            video.streams.video[0].thread_type = "AUTO"
            convert = require("av.video.reformatter").VideoReformatter().reformat
            frames = (
                convert(f, *self._sides, self._pixels).to_ndarray() for f in video.decode(video=0)
            )
            while block := list(itertools.islice(frames, self.step(0))):
                file.check()
                yield np.ascontiguousarray(np.rot90(np.stack(block), self._turns, (1, 2)))


def open_video(request: Request) -> Catalogue:
    """Open the first video stream of a file."""
    video = _Video(request)
    attrs = {"frame_rate": video.frame_rate} if request.every and video.frame_rate else {}
    catalogue = Catalogue.of_one(Variable.holding(video, attrs=attrs))
    catalogue.extras = Extras(left_out=video.left_out)
    return catalogue
