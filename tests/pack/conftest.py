import pytest


@pytest.fixture(autouse=True)
def _layers_are_small(small_blocks):
    """A layer then has 20,480 cells, so that small data has several layers, shards and chunks."""
