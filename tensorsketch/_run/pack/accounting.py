"""What a store records of a variable that has more steps, or other values in some."""

import dataclasses
import math
from collections.abc import Mapping

from tensorsketch._base.errors import warn
from tensorsketch._data.labels import BOUNDS
from tensorsketch.io._series.attributes import loosest_bound
from tensorsketch.io._stores.ledger import Account

from .bounds import recorded_bound
from .plan import Errors

_RMSE = BOUNDS["rmse"]


def next_account(old: Account, errors: Errors, replaced: int, hidden: int) -> Account:
    """Return an account with the errors of new cells, which replace so many and hide so many more.

    The errors of the replaced cells are not known apart, so they are taken to be like the others'.
    """
    left = max(0, old.cells - replaced)
    kept = Errors(old.max_error, old.rmse, left) if left or not replaced else Errors()
    hidden = max(0, old.hidden + hidden) if "rmse" in old.bound else 0
    largest, rmse, cells, *_ = kept.joined(errors)
    return dataclasses.replace(old, hidden=hidden, max_error=largest, rmse=rmse, cells=cells)


def _loosening(account: Account) -> float:
    """Return how much more than its bound the RMSE of a variable can be.

    Each stream meets the bound over all its cells. If some are hidden, all of its error may lie in
    the others.
    """
    share = account.hidden / max(1, account.cells)
    return account.bound.get("rmse", 0.0) * (math.sqrt(1 + share) - 1)


def next_bound(
    key: str, old: Account, new: Account, before: Mapping[str, object], given: Mapping[str, object]
) -> dict[str, object]:
    """Return the attribute for a bound that the old steps meet, and the new, however packed.

    `before` and `given` are the attributes of the store's variable and of the source's.
    """
    earlier = {name: float(before[name]) for name in BOUNDS.values() if name in before}  # type: ignore[arg-type]
    if old.hidden and _RMSE in earlier:
        earlier[_RMSE] -= _loosening(old)
        if math.isclose(earlier[_RMSE], old.bound["rmse"]):
            earlier[_RMSE] = old.bound["rmse"]
    ((name, bound),) = loosest_bound([earlier, recorded_bound(given, new.bound)]).items()
    assert isinstance(bound, float)
    if before and bound and bound != earlier.get(name):
        warn(
            f"the new steps of {key} were packed before, so its {name} is now {bound:.4g}",
            UserWarning,
        )
    bound += _loosening(new)
    if _loosening(new) > _loosening(old):
        warn(
            f"the old steps of {key} met their RMSE together with those that are now replaced, so "
            f"its {name} can only promise {bound:.4g}. A max_error would stay as it is",
            UserWarning,
        )
    return {name: bound}
