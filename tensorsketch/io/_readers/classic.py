"""How long a classic NetCDF file must be. Its library does not tell where variables lie."""

import math
from typing import IO

_ITEM_BYTES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))


class _Header:
    """The fields of a header, in turn. Version 5 has wider counts, and all but 1 wider offsets."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.version = file, file.read(1)[0]

    def number(self, width: int) -> int:
        content = self._file.read(width)
        if len(content) < width:
            raise EOFError("its header ends early")
        return int.from_bytes(content, "big")

    def count(self) -> int:
        return self.number(8 if self.version == 5 else 4)

    def items(self) -> range:
        self.number(4)  # says what the list is of
        return range(self.count())

    def skip_values(self, item_bytes: int = 1) -> None:
        self._file.seek(_padded(self.count() * item_bytes), 1)

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip_values()
            self.skip_values(_ITEM_BYTES[self.number(4)])


def _padded(size: int) -> int:
    return -(-size // 4) * 4


def needed_bytes(file: IO[bytes]) -> int:
    """Return where the last value ends, given a file that has been read as far as "CDF"."""
    header, lengths = _Header(file), []
    records = header.count()
    for _ in header.items():
        header.skip_values()
        lengths.append(header.count())  # 0 for the dimension of records
    header.skip_attributes()
    ends, in_records = [0], []
    for _ in header.items():
        header.skip_values()
        shape = [lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        size = _ITEM_BYTES[header.number(4)] * math.prod(n or 1 for n in shape)
        header.count()  # the size again, which overflows in a large variable
        start = header.number(4 if header.version == 1 else 8)
        if 0 in shape:
            in_records.append((start, size))
        else:
            ends.append(start + size)
    stride = in_records[0][1] if len(in_records) == 1 else sum(_padded(n) for _, n in in_records)
    if records not in (0, 2**32 - 1, 2**64 - 1):  # the last two stand for a count left open
        ends += [start + (records - 1) * stride + size for start, size in in_records]
    return max(ends)
