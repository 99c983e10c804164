"""What a new store and one that is appended to have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.field import Field

from .errors import Errors
from .plan import Plan


class Written(NamedTuple):
    """A variable of the source, once it is coded. `size` is the bound that all of it meets."""

    plan: Plan
    shape: tuple[int, ...]
    size: float
    errors: Errors


class Destination(ABC):
    """Where a source goes.

    Attributes
    ----------
    source : Catalogue
    coded : list of str
        The variables that go through the codec. The others are small, and are written at once.
    base : str
        Stands for what the store holds beforehand.
    """

    source: Catalogue
    coded: list[str]
    base: str = ""

    @abstractmethod
    def plan(self, key: str, field: Field) -> Plan:
        """Return how to code a variable. An infinite `size` has yet to be measured."""

    @abstractmethod
    def files(
        self, written: Mapping[str, Written], sizes: Mapping[str, int], run: str
    ) -> dict[str, bytes]:
        """Return all files but the shards. `sizes` are the source's bytes, and "" is all of it."""
