"""What a new store and one that is appended to have in common: their tasks, and their records."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import NamedTuple

from tensorsketch._data.catalogue import Variable
from tensorsketch._data.field import Field
from tensorsketch.io._stores.ledger import Account, Ledger

from .bounds import Asked
from .plan import Errors, Plan
from .profiles import profile_of


class Task(NamedTuple):
    """Values that go through the codec.

    Attributes
    ----------
    plan : callable
        Says how to code a field of them. An infinite `bound` has yet to be measured.
    source_key : str or None
        Their path in the source, if they are one of its variables just as it is.
    """

    variable: Variable
    plan: Callable[[Field], Plan]
    source_key: str | None


class Written(NamedTuple):
    """A task that is done. Its plan has the bound that all of it meets."""

    plan: Plan
    shape: tuple[int, ...]
    errors: Errors


class Outcome(NamedTuple):
    """What the tasks came to.

    Attributes
    ----------
    written : mapping
        By the tasks' names.
    sizes : mapping
        The source's bytes for each of its variables, and for all under "".
    hidden : mapping
        For each variable, how many more cells are hidden in its streams.
    run : str
        For the ledger.
    """

    written: Mapping[str, Written]
    sizes: Mapping[str, int]
    hidden: Mapping[str, int]
    run: str


class Destination(ABC):
    """Where a source goes.

    Attributes
    ----------
    tasks : dict
        By a name for each. The variables that have none are small, and are written at once.
    replaced : collection of str
        The store's variables that are written anew, under other keys.
    moved : mapping
        The old paths of those that get new ones.
    """

    tasks: dict[str, Task]
    replaced: Collection[str] = ()
    moved: Mapping[str, str] = MappingProxyType({})

    @abstractmethod
    def files(self, done: Outcome) -> tuple[dict[str, bytes], Ledger]:
        """Return all files but the shards, and the ledger."""


def new_account(
    asked: Asked, written: Written | None, source_bytes: int, unwritten: float | None
) -> Account:
    """Return the record of a variable that the store did not have."""
    if asked.exact or written is None:
        return Account(source_bytes, exact=asked.exact, unwritten=unwritten)
    given = {name: value for name, value in asked.settings.as_json().items() if name != "effort"}
    plan = written.plan
    loosest = plan.bound * (1.0 if plan.shares is None else float(plan.shares.max()))
    per = profile.as_json() if (profile := profile_of(plan.shares, plan.dims)) else None
    errors = written.errors.max_error, written.errors.rmse, written.errors.cells
    return Account(source_bytes, given, {plan.kind: loosest}, None, *errors, unwritten, per=per)
