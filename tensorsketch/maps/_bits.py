"""Random bits as a function of a key and a position.

Saved sketches depend on every bit here, so the tests pin them. The mixer is SplitMix64's
finaliser. It runs on the host, which gives every device the same maps.
"""

import hashlib

import numpy as np

from tensorsketch_backends import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
)


def key(seed: int, role: str) -> Array:
    """Return the key of one independent stream, as an array of one element."""
    digest = hashlib.blake2b(f"{seed}/{role}".encode(), digest_size=8).digest()
    return np.array([int.from_bytes(digest, "little")], np.uint64)


def bits(keys: Array, positions: Array) -> Array:
    """Return 64 bits for each key and position, broadcast. They can serve as keys in turn."""
    state = (positions.astype(np.uint64) + np.uint64(1)) * _GOLDEN + keys
    for shift, multiplier in _ROUNDS:
        state ^= state >> shift
        state *= multiplier
    state ^= state >> np.uint64(31)
    return state


def uniform(words: Array) -> Array:
    """Turn bits into floats strictly between 0 and 1."""
    return ((words >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


def signs(words: Array) -> Array:
    """Turn bits into 1.0 and -1.0, by the lowest bit."""
    return 1.0 - 2.0 * (words & np.uint64(1)).view(np.int64)


def hashed(keys: Array, positions: Array, size: int) -> tuple[Array, Array]:
    """Return a bucket below `size`, which is at most 2^31, and a sign for each position."""
    words = bits(keys, positions)
    flips = signs(words)
    words >>= np.uint64(31)
    words *= np.uint64(size)
    words >>= np.uint64(33)
    return words.view(np.int64), flips
