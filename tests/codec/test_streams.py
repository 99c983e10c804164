"""Stored streams, and damaged ones."""

import zlib
from pathlib import Path

import numpy as np
import pytest

import tensorsketch as ts
from tensorsketch.codec import _stream
from tensorsketch.codec._bytes import PCODEC_HEADER, Reader, Writer
from tests.codec import oracle, search
from tests.fixtures.streams import CASES as FIRST_CASES
from tests.fixtures.streams import PYRAMIDS
from tests.support import host, peak_bytes

FOLDER, CASES = Path(__file__).parents[1] / "fixtures", FIRST_CASES | PYRAMIDS
STREAMS = {
    name: (FOLDER / f"streams_v{1 + (name in PYRAMIDS)}" / f"{name}.bin").read_bytes()
    for name in CASES
}


@pytest.mark.parametrize("name", CASES)
def test_a_stored_stream_decodes(backend, name):
    array, options = CASES[name]
    bound = {key: size for key, size in options.items() if key != "effort"}
    back = host(ts.codec.decode(STREAMS[name], device=backend))
    search.assert_kept(array, back, STREAMS[name], **bound)


@pytest.mark.parametrize("name", CASES)
def test_the_page_of_the_format_is_enough_to_decode(name):
    array, options = CASES[name]
    bound = {key: size for key, size in options.items() if key != "effort"}
    search.assert_kept(array, oracle.decode(STREAMS[name]), STREAMS[name], **bound)


@pytest.mark.parametrize("max_error", [0, 0.01, 0.5])
def test_the_page_holds_for_long_lists_and_long_modes(max_error):
    array = np.random.default_rng(0).normal(size=(70, 1300)).cumsum(axis=1).astype("f4")
    stream = ts.codec.encode(array, max_error=max_error)
    search.assert_kept(array, oracle.decode(stream), stream, max_error=max_error)


def test_any_cut_and_any_flipped_bit_is_refused():
    stream = STREAMS["complex"]
    for length in range(len(stream)):
        with pytest.raises(ValueError, match="cut short"):
            ts.codec.decode(stream[:length])
    for bit in range(8 * len(stream)):
        flipped = bytearray(stream)
        flipped[bit // 8] ^= 1 << bit % 8
        with pytest.raises(ValueError, match="damaged"):
            ts.codec.decode(flipped)


@pytest.mark.parametrize("shape", [(10**5,) * 3, (2**40,) * 2, (2**61, 0, 9), (10**4,) * 2])
@pytest.mark.parametrize("layout", [0, 1])
def test_a_huge_shape_is_refused_before_anything_is_allocated(shape, layout):
    content = Writer()
    content.counts(10, len(shape), *shape, layout, 0, *[500] * len(shape), 5, 1, 0, 0, 0, 0)

    def refused():
        with pytest.raises(ValueError, match=r"shape|claims"):
            ts.codec.decode(_stream._sealed([content], 1))

    assert peak_bytes(refused) < 1 << 20


def test_a_newer_stream_says_so():
    stream = _stream._sealed([b"anything"], _stream.VERSION + 1)
    with pytest.raises(ValueError, match="newer tensorsketch"):
        ts.codec.decode(stream)


def with_pcodec_format(major, minor):
    stream = bytearray(STREAMS["cosine"])
    at = stream.index(b"\x02\x04\x01") + 1
    stream[at : at + 2] = major, minor
    return stream[:-4] + zlib.crc32(stream[:-4]).to_bytes(4, "little")


def test_a_newer_pcodec_is_named_and_not_called_damage():
    with pytest.raises(ValueError, match=r"newer pcodec \(format 5\.0.*upgrade") as refused:
        ts.codec.decode(with_pcodec_format(5, 0))
    assert "damaged" not in str(refused.value)


def test_a_later_minor_format_of_pcodec_is_read_unless_it_uses_new_features():
    assert np.array_equal(
        ts.codec.decode(with_pcodec_format(4, 99)), ts.codec.decode(STREAMS["cosine"])
    )
    content = Writer()
    content.numbers(np.arange(100, dtype="i4"))
    content[1] |= 15  # a mode that pcodec has not
    for header, cause in [(b"\x04\x63", "newer pcodec"), (PCODEC_HEADER, "damaged")]:
        with pytest.raises(ValueError, match=cause):
            Reader(memoryview(content), header).numbers(100, np.dtype("i4"))


def test_lists_use_nothing_that_an_older_pcodec_lacks():
    """Left to choose, pcodec would take a multiplier and differences for these numbers."""
    content = Writer()
    content.numbers(1000 * np.arange(5000, dtype="i4") ** 2 // 50)
    mode_and_delta = Reader(memoryview(content)).part().take(1)[0]
    assert (PCODEC_HEADER[0], mode_and_delta) == (4, 0)


def test_damage_under_a_true_checksum_is_refused_or_decodes():
    streams = [stream for name, stream in STREAMS.items() if name != "tiles"]
    refused = [search.fuzz(seed, streams)[0] for seed in range(1500)]
    assert 500 < sum(refused) < 1500
