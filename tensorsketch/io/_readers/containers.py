"""Tell that a video file is cut off, by the sizes that its container declares."""

from typing import IO

_SEGMENT = b"\x18\x53\x80\x67"
_OPEN_RIFF = 2**32 - 1 + 8  # a length with every bit set, and the 8 bytes up to its end


def declared_bytes(file: IO[bytes], size: int) -> int:
    """Return the bytes that an MP4, AVI or Matroska file says it has, or 0 if it does not say."""
    head = file.read(256)
    if head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free") or head[:4] == b"RIFF":
        return _end_of_boxes(file, size, riff=head[:4] == b"RIFF")
    if head.startswith(b"\x1a\x45\xdf\xa3") and (at := head.find(_SEGMENT) + 4) > 4:
        width = 9 - head[at].bit_length()  # the first set bit marks the length of the number
        unknown = (1 << 7 * width) - 1
        length = int.from_bytes(head[at : at + width], "big") & unknown
        return 0 if length == unknown else at + width + length
    return 0


def _end_of_boxes(file: IO[bytes], size: int, riff: bool) -> int:
    end = 0
    while end + 16 <= size:
        file.seek(end)
        head = file.read(16)
        if riff:
            name, length = head[:4], int.from_bytes(head[4:8], "little") + 8
        else:
            name, length = head[4:8], int.from_bytes(head[:4], "big")
            length = int.from_bytes(head[8:], "big") if length == 1 else length
        known = name == b"RIFF" if riff else name.isalnum()
        if not known or length < (9 if riff else 8) or length == _OPEN_RIFF:
            break  # padding, or a length that a live recording left open
        end += length
    return end
