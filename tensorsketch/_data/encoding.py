"""How stored values become the numbers that their writer meant. docs/files.md has the rules."""

import dataclasses
import functools
import math
import operator
import re
from collections.abc import Mapping
from typing import Self

import numpy as np

from tensorsketch._base.arrays import CPU, DType, tiles, working_dtype
from tensorsketch._base.errors import warn
from tensorsketch_backends import Array, backend_of

FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals")
PACKING = ("scale_factor", "add_offset")
VALID_RANGE = ("valid_range", "valid_min", "valid_max")
_PAIRS = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))
_NETCDF_FILLS = {
    **{"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1},
    **{"i8": -(2**63) + 2, "u8": 2**64 - 2, "f4": 15 * 2.0**119, "f8": 15 * 2.0**119},
}


def netcdf_fill(dtype: DType) -> float | None:
    """Return what NetCDF leaves in cells that were never written. Any byte may be data."""
    return _NETCDF_FILLS.get(dtype.str[1:])


def pair_names(dtype: DType) -> tuple[str, str] | None:
    """Return the fields of a compound type that are a complex number's parts."""
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in _PAIRS:
        if names.keys() == {real, imaginary} and dtype[0].kind in "iuf":
            return names[real], names[imaginary]
    return None


def holds_numbers(dtype: DType) -> bool:
    """Say whether a stored type decodes to numbers."""
    return dtype.kind in "biufc" or pair_names(dtype) is not None


def _numbers(attributes: Mapping[str, object], key: str) -> list[np.number]:
    """Return an attribute's numbers, each in its own type. They may be written as text."""
    found = []
    for item in np.ravel(attributes[key]) if key in attributes else ():  # type: ignore[call-overload]
        if isinstance(item, str | bytes):
            text = item.decode(errors="replace") if isinstance(item, bytes) else item
            try:
                words = re.split(r"[\s,;]+", text.strip("[]() \0"))
                found += [_parsed(word) for word in words if word]
            except ValueError:
                warn(f"{key} is {text!r}, which is no number, so it is not used", UserWarning)
        elif np.asarray(item).dtype.kind in "iuf":
            found.append(np.ravel(item)[0])
    return found


def _parsed(word: str) -> np.number:
    word = re.sub(r"(?<=[\d.])[bsfdlBSFDL]$", "", word)  # CDL's marks of a type
    return np.int64(word) if re.fullmatch(r"[-+]?\d{1,18}", word) else np.float64(word)


def _factor(attributes: Mapping[str, object], key: str) -> np.number | None:
    numbers = _numbers(attributes, key)
    if len(set(numbers)) > 1 or not np.isfinite(numbers).all():
        raise ValueError(f"{key} must be one finite number, not {attributes[key]!r}")
    return numbers[0] if numbers else None


def _in_type(number: np.number, stored: DType, codes: DType) -> list[float]:
    """Return the codes that a declared value may stand for."""
    if np.isnan(number) or codes.kind == "b":
        return []
    if codes.kind in "fc":  # a single-precision -999.9 may be meant as the double
        with np.errstate(over="ignore"):
            both = np.array([number, float(str(number))]).astype(np.finfo(codes).dtype)
        return both[np.isfinite(both) == np.isfinite(number)].tolist()
    for dtype in (codes, stored) if float(number).is_integer() else ():
        if np.iinfo(dtype).min <= int(number) <= np.iinfo(dtype).max:
            return [np.array(int(number), dtype).astype(codes).item()]
    return []


@dataclasses.dataclass(frozen=True)
class Encoding:
    """Stored values are read as codes, some of which are missing, and then unpacked.

    Attributes
    ----------
    codes : numpy.dtype or None
        The type to read them as, if it is not their own: complex, or of the other sign.
    fills, low, high
        The codes that are missing, and the limits of those that are not.
    unpacked : numpy.dtype or None
        The type of `code * scale + offset`, if they are packed.
    """

    codes: DType | None = None
    fills: tuple[float, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    unpacked: DType | None = None
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(
        cls, attributes: Mapping[str, object], stored: DType, unwritten: float | None = None
    ) -> Self:
        """Return what an array's attributes declare. `unwritten` is its format's default fill."""
        stored = stored.newbyteorder("=")
        codes = _type_of_codes(attributes, stored)
        declared = [number for key in FILLS for number in _numbers(attributes, key)]
        if unwritten is not None and "_FillValue" not in attributes and codes == stored:
            declared.append(stored.type(unwritten))
        fills = {fill for number in declared for fill in _in_type(number, stored, codes)}
        encoding = cls(None if codes == stored else codes, tuple(sorted(fills)))
        scale, offset = (_factor(attributes, key) for key in PACKING)
        if scale == 0:
            raise ValueError("scale_factor is 0, so the values cannot be unpacked")
        if scale not in (None, 1) or offset not in (None, 0):
            given = [number for number in (scale, offset) if number is not None]
            encoding = dataclasses.replace(
                encoding,
                unpacked=np.result_type(working_dtype(codes), *given),
                scale=1.0 if scale is None else float(scale),
                offset=0.0 if offset is None else float(offset),
            )
        return encoding._with_limits(attributes, stored) if codes.kind in "iuf" else encoding

    def _with_limits(self, attributes: Mapping[str, object], stored: DType) -> Self:
        both = _numbers(attributes, "valid_range")
        lows, highs = (_numbers(attributes, key)[:1] for key in ("valid_min", "valid_max"))
        lows, highs = (both[:1], both[1:]) if len(both) == 2 else (lows, highs)
        codes, given = self.codes or stored, [*lows, *highs]
        limits = [
            (_in_type(found[0], stored, codes) or [float(found[0])])[0] if found else default
            for found, default in ((lows, -math.inf), (highs, math.inf))
        ]
        if self.unpacked and codes.kind != "f" and any(n.dtype.kind == "f" for n in given):
            # Limits that are not of the packed type are in the unpacked units.
            ends = [
                float(found[0]) if found else n
                for found, n in zip((lows, highs), limits, strict=True)
            ]
            least, most = sorted((end - self.offset) / self.scale for end in ends)
            limits = [least - 0.5, most + 0.5]
        low, high = limits
        if not low <= high:
            warn(f"the valid range, {low} to {high}, is empty, so it is not used", UserWarning)
            return self
        if codes.kind != "f":
            low = math.ceil(low) if np.iinfo(codes).min < low < math.inf else -math.inf
            high = math.floor(high) if -math.inf < high < np.iinfo(codes).max else math.inf
        return dataclasses.replace(self, low=low, high=high)

    @property
    def plain(self) -> bool:
        """Whether decoding changes nothing."""
        return self == _PLAIN

    @property
    def limited(self) -> bool:
        """Whether it has a valid range."""
        return (self.low, self.high) != (-math.inf, math.inf)

    def dtype(self, stored: DType) -> DType:
        """Return the type of decoded blocks. Integers become floats only if some are missing."""
        return self.unpacked or self.codes or stored

    def widest(self, stored: DType) -> DType:
        """Return the type that holds any decoded block."""
        dtype = self.dtype(stored)
        return working_dtype(dtype) if self.fills or self.limited else dtype

    def codes_of(self, block: Array) -> Array:
        """Return stored values as codes."""
        if self.codes is None:
            return block
        if self.codes.kind == "c":
            real, imaginary = pair_names(block.dtype) or ("real", "imag")
            return (block[real] + 1j * block[imaginary]).astype(self.codes, copy=False)
        return (backend_of(block) or CPU).cast(block, self.codes)

    def hidden(self, codes: Array) -> Array | None:
        """Return which codes are missing, or None if none can be. NaN needs no telling."""
        marks = [codes == fill for fill in self.fills]
        marks += [codes < self.low] if self.low > -math.inf else []
        marks += [codes > self.high] if self.high < math.inf else []
        return functools.reduce(operator.or_, marks) if marks else None

    def warn_of_limits(self, codes: Array, hidden: Array) -> None:
        """Say so if some of the codes that are `hidden` are no fill values."""
        if self.limited and not np.isin(codes[hidden], np.array(self.fills, codes.dtype)).all():
            warn(f"cells outside {self.valid_range()}, are taken as missing", UserWarning)

    def leaves(self, array: Array) -> bool:
        """Say whether decoding would give the same array."""
        if self.codes or self.unpacked or not (self.plain or isinstance(array, np.ndarray)):
            return False
        parts = () if self.plain or not array.size else tiles(array.shape, 1 << 20)
        return not any(np.any(self.hidden(array[part])) for part in parts)

    def decode(self, block: Array, quietly: bool = False) -> Array:
        """Return the numbers of a block of any back end, with NaN where they are missing."""
        if self.plain:
            return block
        if isinstance(block, np.ma.MaskedArray):
            return np.ma.masked_array(self.decode(block.data), block.mask)
        backend, values = backend_of(block) or CPU, self.codes_of(block)
        hidden = self.hidden(values)
        if backend is CPU and not quietly:
            self.warn_of_limits(values, hidden)
        if self.unpacked is not None:
            values = backend.cast(values, working_dtype(self.unpacked, backend)) * self.scale
            values += self.offset
        if hidden is None or (backend is CPU and not hidden.any()):
            return values
        values = backend.cast(values, working_dtype(backend.dtype_of(values), backend))
        nan = backend.from_host(np.array(math.nan), backend.dtype_of(values))
        return backend.xp.where(hidden, nan, values)

    def valid_range(self) -> str:
        """Describe the valid range, in the units of decoded values."""
        low, high = sorted(end * self.scale + self.offset for end in (self.low, self.high))
        return f"the valid range, {low:.7g} to {high:.7g}"

    def describe(self, gaps: bool) -> str:
        """Say what decoding did, to data that has or has not missing cells."""
        steps = [] if self.codes is None else [f"read as {self.codes.name}"]
        if self.unpacked is not None:
            steps.append(f"unpacked by scale_factor {self.scale:g} and add_offset {self.offset:g}")
        if gaps and self.fills:
            steps.append(f"fill value {' or '.join(f'{n:.10g}' for n in self.fills)} masked")
        if gaps and self.limited:
            steps.append(f"cells outside {self.valid_range()}, masked")
        return "; ".join(steps)


_PLAIN = Encoding()


def _type_of_codes(attributes: Mapping[str, object], stored: DType) -> DType:
    if pair_names(stored):
        return np.result_type(stored[0], stored[1], np.complex64)
    flag = str(np.asarray(attributes.get("_Unsigned", ""), "U").ravel()[0]).lower()
    kind = {("i", "true"): "u", ("u", "false"): "i"}.get((stored.kind, flag))
    return np.dtype(f"{kind}{stored.itemsize}") if kind else stored
