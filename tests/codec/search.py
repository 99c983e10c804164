"""Seeded searches for an array whose bound breaks, and for a stream that harms the decoder.

The tests run a few cases of each. `python -m tests.codec.search` runs them in full.
"""

import argparse
import collections
import contextlib
import importlib.util
import signal
import sys
import time
import traceback
import warnings
from typing import NamedTuple

import numpy as np

import tensorsketch as ts
from tensorsketch.codec._bytes import Reader
from tensorsketch.codec._stream import MAGIC, TYPES, VERSION, _sealed

SECONDS = 60  # of processor time. A case takes a small part of one, so more is a hang
HAS_TORCH = importlib.util.find_spec("torch") is not None
TENSOR_TYPES = (
    *("float16", "bfloat16") * 3,
    *("float8_e4m3fn", "float8_e5m2", "float32", "float64", "complex64"),
    *("int16", "int64", "uint8", "bool"),
)


@contextlib.contextmanager
def time_limit(seconds=SECONDS):
    """Turn a hang into a TimeoutError, where the system has timers."""
    if not hasattr(signal, "setitimer"):
        yield
        return

    def expire(*_):
        raise TimeoutError(f"no end after {seconds} s")

    before = signal.signal(signal.SIGVTALRM, expire)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def odd_values(rng, shape):
    """A field of some kind, of about unit size."""
    grids = np.ix_(*(np.linspace(0, rng.uniform(1, 20), n) for n in shape))
    smooth = np.sin(sum(grids) + 1) * np.ones(shape)
    noise = rng.standard_normal(shape)
    return [
        smooth,
        smooth + 0.01 * noise,
        noise,
        np.maximum(smooth - 0.5, 0),
        np.sign(smooth),
        smooth + 1e4 * (noise > 3),
        noise * (rng.random(shape) < 0.02),
        np.exp(5 * noise),
        np.ones(shape),
    ][rng.integers(9)]


def odd_shape(rng):
    order = rng.choice(8, p=[0.02, 0.15, 0.3, 0.3, 0.1, 0.05, 0.04, 0.04])
    longest = [1, 3000, 90, 24, 10, 7, 5, 4][order]
    shape = rng.integers(rng.random() > 0.03, longest + 1, order)
    if order > 1 and rng.random() < 0.1:
        shape = rng.permutation([rng.integers(500, 1200), *np.minimum(shape[1:], 3 - order // 4)])
    return tuple(shape)


def one_of(rng, options):
    return options[rng.integers(len(options))]


def some_cells(rng, shape, shares=(0.001, 0.1, 0.5, 0.9)):
    """Return a mask: scattered, or the same in each slice, or the first cells."""
    ramp = np.linspace(0, 1, int(np.prod(shape))).reshape(shape)
    chances = one_of(rng, [rng.random(shape), rng.random(shape[1:]), ramp])
    return np.broadcast_to(chances < one_of(rng, shares), shape)


def odd_array(rng, dtype=None):
    shape = odd_shape(rng)
    dtype = np.dtype(dtype or one_of(rng, [*TYPES, *["f4"] * 5, *["f8"] * 2]))
    values = odd_values(rng, shape)
    with np.errstate(all="ignore"):
        if dtype.kind == "b":
            return np.asarray(values > 0.3)
        if dtype.kind in "iu":
            limits = np.iinfo(dtype)
            values = np.asarray(values * limits.max * 2.0 ** -rng.integers(0, limits.bits))
            inside = np.clip(values, limits.min * 0.99, limits.max * 0.99).astype(dtype)
            top = rng.random() < 0.3
            return np.asarray(
                np.where(values >= limits.max * 0.99, limits.max, inside)
                | top * dtype.type(limits.max // 2 + 1),
                dtype,
            )
        limits = np.finfo(dtype)
        values = values + 1j * odd_values(rng, shape) if dtype.kind == "c" else values
        scale = rng.choice(
            [1, 1, 1, 100, float(limits.tiny), float(limits.max) / 100, float(limits.max)]
        )
        values = np.asarray((values + rng.choice([0, 0, 288, 1e6])) * scale).astype(dtype)
        for special in (np.nan, np.inf, -np.inf, 9.97e36, -0.0):
            if rng.random() < 0.1:
                mask = rng.random(shape[rng.integers(2) :]) < rng.choice([0.001, 0.3, 1.1])
                values = np.where(mask, dtype.type(special), values)
    return np.asarray(values, dtype)


class Case(NamedTuple):
    """An array, with what is declared missing in it and what must be found to be a fill."""

    array: np.ndarray
    declared: dict = {}  # noqa: RUF012
    far: tuple = ()
    unit: float | None = None  # a size for an absolute bound, if the values do not suggest one
    tensor: object = None  # what is coded in its place


def general(rng):
    return Case(odd_array(rng))


def half_floats(rng):
    return Case(odd_array(rng, "f2"))


def near_limits(rng):
    """Values within a few, or many, last places of the ends of a type, or of zero."""
    shape, dtype = odd_shape(rng), one_of(rng, TYPES[1:])

    def plane(dtype):
        steps = np.minimum(abs(odd_values(rng, shape)) * one_of(rng, [3, 100, 1e4]), 1e6)
        steps = np.minimum(steps, 100 ** min(dtype.itemsize, 3) // 2).astype(f"u{dtype.itemsize}")
        if dtype.kind == "f":
            top = np.finfo(dtype).max.view(steps.dtype)
            high, small = (np.asarray(bits).view(dtype) for bits in (top - steps, steps))
            ends = [high, -high, small, -small]
        else:
            steps, limits = steps.astype(dtype), np.iinfo(dtype)
            ends = [limits.max - steps, limits.min + steps, steps]
        return np.where(
            some_cells(rng, shape, (0, 0, 0.01, 0.5)), *(one_of(rng, ends) for _ in "ab")
        )

    array = np.empty(shape, dtype)
    for part in parts_of(array):
        part[...] = plane(part.dtype)
    return Case(array, unit=one_of(rng, [None, 100]))


def whole_floats(rng):
    """Whole numbers so large that the type cannot hold them all."""
    shape, dtype = odd_shape(rng), np.dtype(one_of(rng, ["f2", "f4", "f4", "f8", "c8"]))
    top = 2.0 ** (np.finfo(dtype).nmant + rng.uniform(-1, 5))
    values = one_of(rng, [rng.random(shape), np.clip(odd_values(rng, shape), -1, 1)])
    return Case(np.asarray(np.rint(values * top)).astype(dtype), unit=one_of(rng, [10, 30, 1000]))


def complex_gaps(rng):
    shape = odd_shape(rng)
    array = np.asarray(
        odd_values(rng, shape) + 1j * odd_values(rng, shape), one_of(rng, ["c8", "c16"])
    )
    gap, cells = one_of(rng, [np.nan, np.nan, np.inf, -np.inf, -99.9]), some_cells(rng, shape)
    for part in one_of(rng, [[array.real], [array.imag], parts_of(array)]):
        part[one_of(rng, [cells, some_cells(rng, shape)])] = gap
    return Case(array, {"missing_values": [gap]})


def far_fills(rng):
    shape, dtype = odd_shape(rng), np.dtype(one_of(rng, ["f2", "f4", "f4", "f8", "c8", "i4"]))
    fills = [-9999, -999, 0] + [-9e33, 1e20, 9.97e36] * (dtype.name not in ("float16", "int32"))
    fills = rng.choice(fills[:2] if dtype.kind == "c" else fills, rng.integers(1, 3), replace=False)
    array = np.asarray(288 + 17 * np.tanh(odd_values(rng, shape))).astype(dtype)
    if dtype.kind == "c":
        array.imag = array.real
    for fill in fills:
        array[some_cells(rng, shape, (0.1, 0.3, 0.6))] = fill
    fills = np.array(fills, array.real.dtype)
    rest, counts = array[~np.isin(array, fills)], [np.sum(array == fill) for fill in fills]
    plain = len(np.unique(rest)) > 8 and all(1 < n < 9 * rest.size for n in counts)
    return Case(array, far=tuple(fills.tolist()) if plain else ())


def rounded_missing(rng):
    """Missing values and limits that the type rounds, or cannot hold."""
    shape, dtype = odd_shape(rng), np.dtype(one_of(rng, ["f2", "f4", "f4", "c8", "i1", "u2"]))
    array = np.asarray(30 + 30 * np.tanh(odd_values(rng, shape))).astype(dtype)
    fill = one_of(rng, [99.99, 60.1, 30.3, 0.1, -0.1, -999.9, 7, 1e20, -1e300, 1e-60])
    ends = (one_of(rng, [None, -1e300, -0.1, 10.1]), one_of(rng, [None, 1e300, 50.1, 300.7]))
    with np.errstate(all="ignore"):
        for number in (fill, *filter(None, ends)):
            if dtype.kind in "fc" or 0 <= number < 128:
                array[some_cells(rng, shape, (0, 0.01, 0.3))] = number
    declared = {"missing_values": [fill], "valid_range": one_of(rng, [None, ends])}
    return Case(array, declared)


def tensors(rng):
    import torch

    name = one_of(rng, [name for name in TENSOR_TYPES if hasattr(torch, name)])
    short = name.startswith(("bfloat", "float8"))
    array = odd_array(rng, one_of(rng, ["f2", "f4"]) if short else name)
    tensor = torch.from_numpy(array.copy()).to(getattr(torch, name))
    return Case(tensor.float().numpy() if short else array, tensor=tensor)


KINDS = [general] * 5 + [half_floats, near_limits, whole_floats, complex_gaps, far_fills]
KINDS += [rounded_missing, tensors if HAS_TORCH else general]


def parts_of(array):
    return [array.real, array.imag] if array.dtype.kind == "c" else [array]


def gaps_of(array, missing_values=(), valid_range=None):
    """Return the cells that are not finite or are declared missing, in either part."""
    gaps, (low, high) = ~np.isfinite(array), valid_range or (None, None)
    for part in parts_of(array):
        part = part if part.dtype.kind == "f" else part.astype(np.longdouble)
        typed = part.dtype.type
        with np.errstate(all="ignore"):
            for fill in missing_values:
                gaps = gaps | (part == typed(fill))
            gaps = gaps if low is None else gaps | (part < typed(low))
            gaps = gaps if high is None else gaps | (part > typed(high))
    return gaps


def assert_kept(array, back, stream, missing_values=(), valid_range=None, **bound):
    """Check all that the codec promises, in extended precision."""
    assert (back.shape, back.dtype) == (array.shape, array.dtype.newbyteorder("="))
    assert len(stream) <= array.nbytes + 64
    squares, gaps = (
        np.zeros(array.shape, np.longdouble),
        gaps_of(array, missing_values, valid_range),
    )
    np.testing.assert_array_equal(gaps_of(back, missing_values, valid_range), gaps)
    present = ~gaps
    for ours, theirs in zip(parts_of(back), parts_of(array), strict=True):
        known = np.isfinite(theirs)
        exact = ~known | (gaps & np.isfinite(array))
        np.testing.assert_array_equal(ours[exact], theirs[exact])
        if known.any():
            assert (
                theirs[known].min() <= ours[known].min() <= ours[known].max() <= theirs[known].max()
            )
        squares[present] += (
            ours[present].astype(np.longdouble) - theirs[present].astype(np.longdouble)
        ) ** 2
    relative_to, each = bound.pop("relative_to", None), "max_error" in bound
    ((name, size),) = bound.items()
    if not size:
        assert back.tobytes() == array.astype(back.dtype).tobytes()
    if not present.any():
        return
    cells = array[present].astype(np.result_type(array, np.longdouble))
    if name == "tol":
        size *= np.sqrt(np.mean(abs(cells) ** 2))
    elif relative_to:
        centred = cells - cells.flat[0]
        size *= centred.std() if relative_to == "std" else max(map(np.ptp, parts_of(cells)))
    assert np.sqrt(squares.max() if each else squares[present].mean()) <= size


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def odd_case(seed):
    """Return a case, a bound and an effort."""
    rng = np.random.default_rng([3, seed])
    case = kind_of(seed)(rng)
    share = rng.choice([0, 0.9, 0.1, 0.1, 0.01, 0.01, 1e-3, 1e-3, 1e-5, 1e-7, 1e-12])
    name, form = str(rng.choice(["max_error", "rmse", "tol"], p=[0.45, 0.45, 0.1])), rng.integers(4)
    bound, finite = {name: float(share)}, case.array[np.isfinite(case.array)]
    if name != "tol" and form < 2:
        bound["relative_to"] = ["std", "range"][form]
    elif name != "tol" and case.unit:
        bound[name] *= case.unit
    elif name != "tol" and form == 2 and finite.size:
        with np.errstate(over="ignore"):
            bound[name] *= min(float(np.median(abs(finite.real.astype(float)))), 1e308)
    elif name != "tol" and rng.random() < 0.05:
        bound[name] *= 1e300
    return case, bound, str(rng.choice(["fast", "default", "best"], p=[0.3, 0.6, 0.1]))


def check_case(seed, device="cpu"):
    case, bound, effort = odd_case(seed)
    given, options = case.array if case.tensor is None else case.tensor, case.declared | bound
    backend = ts.backends.get_backend(device)
    if device != "cpu":
        given = backend.from_host(case.array)
    with time_limit(), warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "the array has cells of")
        stream = ts.codec.encode(given, effort=effort, **options)
        back = ts.codec.decode(stream)
    assert_kept(case.array, back, stream, **options)
    if device != "cpu":
        on_device = backend.to_host(ts.codec.decode(stream, device=device))
        assert_kept(case.array, on_device, stream, **options)
    if case.far and ("tol" in bound or "relative_to" in bound):
        assert_kept(case.array, back, stream, missing_values=case.far, **bound)
    return stream


def content_of(stream):
    """Return what lies between a stream's length and its checksum."""
    source = Reader(memoryview(stream)[len(MAGIC) : -4])
    source.count("its version", VERSION), source.count("its length", len(stream))
    return source.rest()


def mutated(rng, stream):
    """Damage a stream, most often near its start, and make its length and checksum right."""
    content = bytearray(content_of(stream))
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = int(len(content) * rng.random() ** rng.choice([1, 4]))
        patch = [
            bytes([content[at] ^ 1 << rng.integers(8)]) if content else b"",
            rng.bytes(1),
            b"",
            b"\0",
            b"\xff" * rng.integers(1, 9) + b"\x7f",
            rng.bytes(rng.integers(2, 9)),
        ][rng.integers(6)]
        content[at : at + (len(patch) if rng.random() < 0.8 else 1)] = patch
    return _sealed([content], stream[3])


def fuzz(seed, streams):
    """Decode a damaged stream. Return whether it was refused, and the seconds that this took."""
    rng = np.random.default_rng([4, seed])
    stream, start = mutated(rng, streams[rng.integers(len(streams))]), time.thread_time()
    try:
        with time_limit():
            ts.codec.decode(stream)
    except ValueError as error:
        if "stream" not in str(error):  # then it is no refusal of ours
            raise
        return True, time.thread_time() - start
    return False, time.thread_time() - start


if __name__ == "__main__":
    import resource

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arrays", type=int, default=20_000)
    parser.add_argument("--seconds", type=float, default=600, help="of fuzzing")
    parser.add_argument("--device", default="cpu", help="where to encode, and to decode as well")
    options, faults = parser.parse_args(), 0

    def attempt(check, *arguments):
        global faults
        try:
            return check(*arguments)
        except Exception as error:
            faults += 1
            place = traceback.extract_tb(error.__traceback__)[-1]
            print(check.__name__, arguments[0], f"{place.name}:{place.lineno}", repr(error)[:200])
            sys.stdout.flush()

    streams = [attempt(check_case, seed, options.device) for seed in range(options.arrays)]
    streams = [stream for stream in streams if stream and len(stream) < 4000]
    print(f"{options.arrays} arrays, {faults} faults", flush=True)
    kinds = collections.Counter(kind_of(seed).__name__ for seed in range(options.arrays))
    print(", ".join(f"{count} {name}" for name, count in kinds.items()), flush=True)
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    end, results = time.monotonic() + options.seconds, []
    while time.monotonic() < end:
        results.append(attempt(fuzz, len(results), streams) or (False, 0))
    if results:
        refused, seconds = np.transpose(results)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
        print(f"{len(results)} streams, {refused.sum():.0f} refused, {faults} faults;")
        print(f"the slowest took {seconds.max():.2f} s, and the peak was {peak} MiB")
    raise SystemExit(bool(faults))
