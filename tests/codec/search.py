"""Seeded searches for an array whose bound breaks, and for a stream that harms the decoder.

The tests run a few cases of each. `python -m tests.codec.search` runs them in full.
"""

import argparse
import time

import numpy as np

import tensorsketch as ts
from tensorsketch.codec._bytes import Reader
from tensorsketch.codec._stream import MAGIC, TYPES, _sealed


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


def odd_array(rng):
    order = rng.choice(8, p=[0.02, 0.15, 0.3, 0.3, 0.1, 0.05, 0.04, 0.04])
    longest = [1, 3000, 90, 24, 10, 7, 5, 4][order]
    shape = rng.integers(rng.random() > 0.03, longest + 1, order)
    if order > 1 and rng.random() < 0.1:
        shape = rng.permutation([rng.integers(500, 1200), *np.minimum(shape[1:], 3 - order // 4)])
    dtype = rng.choice([*TYPES, *[np.dtype("f4")] * 5, *[np.dtype("f8")] * 2])
    values = odd_values(rng, tuple(shape))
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
        values = values + 1j * odd_values(rng, tuple(shape)) if dtype.kind == "c" else values
        scale = rng.choice(
            [1, 1, 1, 100, float(limits.tiny), float(limits.max) / 100, float(limits.max)]
        )
        values = np.asarray((values + rng.choice([0, 0, 288, 1e6])) * scale).astype(dtype)
        if dtype == "c16":  # whose magnitudes must be finite, to be measured
            values = values / 4
        for special in (np.nan, np.inf, -np.inf, 9.97e36, -0.0):
            if rng.random() < 0.1:
                mask = rng.random(shape[rng.integers(2) :]) < rng.choice([0.001, 0.3, 1.1])
                values = np.where(mask, dtype.type(special), values)
    return np.asarray(values, dtype)


def parts_of(array):
    return [array.real, array.imag] if array.dtype.kind == "c" else [array]


def assert_kept(array, back, stream, **bound):
    """Check all that the codec promises, in extended precision."""
    assert (back.shape, back.dtype) == (array.shape, array.dtype.newbyteorder("="))
    assert len(stream) <= array.nbytes + 64
    squares, finite = np.zeros(array.shape, np.longdouble), np.isfinite(array)
    for ours, theirs in zip(parts_of(back), parts_of(array), strict=True):
        known = np.isfinite(theirs)
        np.testing.assert_array_equal(ours[~known], theirs[~known])
        if known.any():
            assert (
                theirs[known].min() <= ours[known].min() <= ours[known].max() <= theirs[known].max()
            )
        squares[finite] += (
            ours[finite].astype(np.longdouble) - theirs[finite].astype(np.longdouble)
        ) ** 2
    relative_to, each = bound.pop("relative_to", None), "max_error" in bound
    ((name, size),) = bound.items()
    if not size:
        assert back.tobytes() == array.astype(back.dtype).tobytes()
    if not finite.any():
        return
    cells = array[finite].astype(np.result_type(array, np.longdouble))
    if name == "tol":
        size *= np.sqrt(np.mean(abs(cells) ** 2))
    elif relative_to:
        size *= cells.std() if relative_to == "std" else max(map(np.ptp, parts_of(cells)))
    assert np.sqrt(squares.max() if each else squares[finite].mean()) <= size


def odd_case(seed):
    """Return an array, a bound and an effort."""
    rng = np.random.default_rng([3, seed])
    array = odd_array(rng)
    share = rng.choice([0, 0.9, 0.1, 0.1, 0.01, 0.01, 1e-3, 1e-3, 1e-5, 1e-7, 1e-12])
    name, form = str(rng.choice(["max_error", "rmse", "tol"], p=[0.45, 0.45, 0.1])), rng.integers(4)
    bound = {name: float(share)}
    if name != "tol" and form < 2:
        bound["relative_to"] = ["std", "range"][form]
    elif name != "tol" and form == 2 and np.isfinite(array).any():
        with np.errstate(over="ignore"):
            bound[name] *= min(float(np.median(abs(array[np.isfinite(array)].real * 1.0))), 1e308)
    return array, bound, str(rng.choice(["fast", "default", "best"], p=[0.3, 0.6, 0.1]))


def check_case(seed):
    array, bound, effort = odd_case(seed)
    stream = ts.codec.encode(array, effort=effort, **bound)
    assert_kept(array, ts.codec.decode(stream), stream, **bound)
    return stream


def content_of(stream):
    """Return what lies between a stream's length and its checksum."""
    source = Reader(memoryview(stream)[len(MAGIC) : -4])
    source.count("its version", 1), source.count("its length", len(stream))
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
    return _sealed([content])


def fuzz(seed, streams):
    """Decode a damaged stream. Return whether it was refused, and the seconds that this took."""
    rng = np.random.default_rng([4, seed])
    stream, start = mutated(rng, streams[rng.integers(len(streams))]), time.thread_time()
    try:
        ts.codec.decode(stream)
    except ValueError as error:
        if "stream" not in str(error):  # then it is no refusal of ours
            raise
        return True, time.thread_time() - start
    return False, time.thread_time() - start


if __name__ == "__main__":
    import resource

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arrays", type=int, default=5000)
    parser.add_argument("--seconds", type=float, default=600, help="of fuzzing")
    options, faults = parser.parse_args(), 0

    def attempt(check, *arguments):
        global faults
        try:
            return check(*arguments)
        except Exception as error:
            faults += 1
            print(check.__name__, arguments[0], repr(error)[:200], flush=True)

    streams = [attempt(check_case, seed) for seed in range(options.arrays)]
    streams = [stream for stream in streams if stream and len(stream) < 4000]
    print(f"{options.arrays} arrays, {faults} faults", flush=True)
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
