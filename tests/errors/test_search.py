import pytest

from tests.errors.search import Finding, method_case, report, stream_case


@pytest.mark.slow
def test_streams():
    assert report(stream_case(seed, longest=5000) for seed in range(40))


@pytest.mark.slow
def test_methods():
    assert report(map(method_case, range(300)))


@pytest.mark.parametrize(
    ("kind", "told", "asked"),
    [
        ("bound", 0.099, None),
        ("exact", 0.103, None),
        ("estimate", 0.06, None),
        ("exact", 0.1, 0.09),
    ],
)
def test_the_search_can_fail(kind, told, asked):
    assert not report([Finding("made up", kind, 0.1, told, 0.1, asked, False, 0.0)])
