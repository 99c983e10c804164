"""Video, decoded by PyAV: frames x height x width, and then RGB unless it is grey."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from tensorsketch._base.optional import require
from tensorsketch._data.field import Field, StreamField
from tensorsketch_backends import Array

from .request import Request

if TYPE_CHECKING:
    import av

# A playlist could name any address or file, so only the file itself is ever read.
_OPTIONS = {"protocol_whitelist": "none"}


class _Video(StreamField):
    ahead = True

    def __init__(self, request: Request) -> None:
        super().__init__()
        self._path = request.path
        with self._path.open("rb") as file, self._opened(file) as video:
            stream = video.streams.video[0]
            self.expected = sum(
                packet.size > 0 and not packet.is_corrupt for packet in video.demux(stream)
            )
            if not self.expected or ("mp4" in video.format.name and self.expected < stream.frames):
                raise ValueError(
                    f"{self._path} is cut off: it has {self.expected} frames of {stream.frames}"
                )
            deep = bool(stream.format) and stream.format.components[0].bits > 8
            self.dtype = np.dtype("uint16" if deep else "uint8")
            self._pixels = (("rgb24", "rgb48le"), ("gray", "gray16le"))[bool(request.gray)][deep]
            self.shape = (None, stream.height, stream.width, *[3] * (not request.gray))

    def _opened(self, file: BinaryIO) -> "av.container.InputContainer":
        av = require("av")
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
        return video

    def _stream(self) -> Iterator[Array]:
        _, height, width = self.shape[:3]
        with self._path.open("rb") as file, self._opened(file) as video:
            video.streams.video[0].thread_type = "AUTO"
            convert = require("av.video.reformatter").VideoReformatter().reformat
            frames = (
                convert(f, width, height, self._pixels).to_ndarray() for f in video.decode(video=0)
            )
            while block := list(itertools.islice(frames, self.step(0))):
                yield np.stack(block)


def open_video(request: Request) -> Field:
    """Open the first video stream of a file."""
    return _Video(request)
