"""What `pack` tells of a store."""

import dataclasses
from typing import Any

from tensorsketch._base.errors import format_bytes, plain, reading, table, warn
from tensorsketch._base.locations import Location
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._run.compare.report import bound_text
from tensorsketch.io._stores.packed import Packed
from tensorsketch.io._stores.place import Folder, opened_place

from .bounds import OF_DATA

_SMALL, _MOST_NAMED = 32_000, 3  # bytes, and variables
_CAUSES = {
    "bounded": "{size} are for variables such as {names}, whose bound is tighter than the "
    "source's own packing needs. Try a looser one",
    "lossless": "{size} are for variables that are kept with no loss, such as {names}. "
    "Give them a bound",
    "labels": "{size} are for coordinates, classes and other exact variables, such as {names}",
    "metadata": "{size} are metadata, of which each variable and group has some kilobytes",
}


@dataclasses.dataclass(frozen=True)
class PackedVariable:
    """One variable of a `PackReport`.

    Attributes
    ----------
    shape : tuple
    dtype : str
        As it is stored.
    bytes_before, bytes_after : int or None
        On disk; or the raw bytes, for a source in memory. None for a dry run on a stream.
    bound : dict
        `max_error` or `rmse`, in the data's units, or `relative_error`, as a share of each value.
        It is empty for a variable that is exact.
    exact : str or None
        Why it is kept losslessly, if it is: "no bound", "coordinate", "flags" and so on.
    max_error, rmse : float
        As measured on the decoded values. A dry run measures its sample.
    estimates : list of dict
        In a dry run: the `ratio` and `bytes` at each of several bounds.
    per : dict or None
        If the bound differs along some `dims`: the `shares` of it that their steps meet.
    """

    __module__ = "tensorsketch"

    shape: tuple[int | None, ...]
    dtype: str
    bytes_before: int | None
    bytes_after: int | None
    bound: dict[str, float]
    exact: str | None
    max_error: float
    rmse: float
    estimates: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    per: dict[str, Any] | None = None


@dataclasses.dataclass(frozen=True)
class PackReport:
    """The sizes and errors of a store. It prints as a table.

    Attributes
    ----------
    store : str
    variables : dict
        A `PackedVariable` for each path.
    bytes_before, bytes_after : int or None
        Of the whole source and the whole store, with anything that was appended.
    dry_run : bool
        Whether nothing was written, and the sizes are estimates.
    verified : bool
        Whether the store was read back, and found within its bounds of the source.
    left_out : list of str
        What the sources hold that the store does not.
    """

    __module__ = "tensorsketch"

    store: str
    variables: dict[str, PackedVariable]
    bytes_before: int | None
    bytes_after: int | None
    dry_run: bool = False
    verified: bool = False
    left_out: list[str] = dataclasses.field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"left_out": []} | state)  # older pickles lack it

    @property
    def ratio(self) -> float | None:
        """How many times smaller the store is."""
        return _ratio(self.bytes_before, self.bytes_after)

    def as_dict(self) -> dict[str, Any]:
        """Return it in JSON's types, as `--json` prints it."""
        return dataclasses.asdict(self) | {"ratio": self.ratio}

    def __repr__(self) -> str:
        head = ["variable", "shape", "before", "after", "ratio", "bound", "max error", "rmse"]
        rows = [head, *(_row(name, own) for name, own in self.variables.items())]
        rows.append(["all", "", *_sizes(self.bytes_before, self.bytes_after), "", "", ""])
        lines = table(rows)
        if self.dry_run:
            rows = [["variable", "bound", "after", "ratio"]]
            for name, own in self.variables.items():
                for row in own.estimates:
                    bound, size = bound_text(row["bound"]) or "lossless", _size(row["bytes"])
                    rows.append([name, bound, size, f"{row['ratio']:,.1f}"])
            lines += ["", *table(rows)]
            lines += ["", "These are estimates from a sample. Nothing was written."]
        elif reason := why_larger(self):
            lines += ["", f"The store is larger than its source: {plain(reason)}."]
        if self.left_out:
            lines += ["", f"Left out: {plain('; '.join(self.left_out))}."]
        if self.verified:
            lines += ["", "The store was read back, and is within its bounds of the source."]
        return "\n".join(lines)


def why_larger(report: PackReport) -> str | None:
    """Say what takes most room, and what to do about it, if a store is larger than its source."""
    if not report.bytes_before or (report.bytes_after or 0) <= report.bytes_before:
        return None
    groups: dict[str, dict[str, int]] = {cause: {} for cause in _CAUSES}
    for key, own in report.variables.items():
        cause = "bounded" if not own.exact else "lossless" if own.exact in OF_DATA else "labels"
        groups[cause][key] = own.bytes_after or 0
    sizes = {cause: sum(group.values()) for cause, group in groups.items()}
    sizes["metadata"] = (report.bytes_after or 0) - sum(sizes.values())
    is_hopeless = sizes["labels"] + sizes["metadata"] > report.bytes_before  # no bound would help
    cause = max(("labels", "metadata") if is_hopeless else sizes, key=sizes.__getitem__)
    largest = sorted(groups[cause], key=groups[cause].__getitem__, reverse=True)[:_MOST_NAMED]
    return _CAUSES[cause].format(size=format_bytes(sizes[cause]), names=", ".join(largest))


def warn_if_larger(report: PackReport) -> None:
    """Warn of a store that is larger than its source, unless both are small."""
    if max(report.bytes_before or 0, report.bytes_after or 0) > _SMALL and (
        why := why_larger(report)
    ):
        sizes = f"{_size(report.bytes_after)}, and its source {_size(report.bytes_before)}"
        warn(f"the store takes {sizes}: {why}", UserWarning)


def warn_of_left_out(source: Catalogue) -> None:
    """Name what a source holds that its store will not."""
    if left_out := source.extras.left_out:
        warn(
            f"{source.name or 'the source'} also holds what cannot be read or kept, which is left "
            f"out: {'; '.join(left_out)}",
            UserWarning,
        )


def report_of(store: Packed) -> PackReport:
    """Return the report of a packed store. Its sizes are those that its files should have."""
    ledger, sizes, variables = store.ledger, store.variable_sizes(), {}
    for key, account in ledger.variables.items():
        if (node := store.nodes.get(key)) is None:
            raise ValueError(f"{store.place} is damaged: it lacks {key}. Run check")
        declared = node["data_type"]
        dtype = declared if isinstance(declared, str) else declared["name"]
        about = account.source_bytes, sizes[key], account.bound, account.exact
        errors = account.max_error, account.rmse
        variables[key] = PackedVariable(
            tuple(node["shape"]), dtype, *about, *errors, per=account.per
        )
    place, total = store.place, sum(store.file_sizes().values())
    name = str(place.root.resolve()) if isinstance(place, Folder) else place.name
    return PackReport(
        name, variables, ledger.source_bytes, total, left_out=[*ledger.extras.left_out]
    )


def report_if_whole(where: Location) -> PackReport:
    """Open a store and do that, unless some of its values are lost or cut off."""
    with opened_place(where) as place, reading(place.name):
        store = Packed.needed_at(place)
        store.tell_of(store.faults("sizes"), strict=True)
        return report_of(store)


def _ratio(before: int | None, after: int | None) -> float | None:
    return before / after if before and after else None


def _size(count: int | None) -> str:
    return "?" if count is None else format_bytes(count)


def _sizes(before: int | None, after: int | None) -> list[str]:
    ratio = _ratio(before, after)
    return [_size(before), _size(after), "" if ratio is None else f"{ratio:,.1f}"]


def _row(name: str, own: PackedVariable) -> list[str]:
    shape = " x ".join("?" if n is None else str(n) for n in own.shape)
    before, after, ratio = _sizes(own.bytes_before, own.bytes_after)
    if own.exact:
        ratio = ratio if own.exact in OF_DATA else ""
        return [name, shape, before, after, ratio, f"lossless ({own.exact})", "", ""]
    errors = [f"{own.max_error:.4g}", f"{own.rmse:.4g}"]
    along = f" at most, per {', '.join(own.per['dims'])}" if own.per else ""
    return [name, shape, before, after, ratio, bound_text(own.bound) + along, *errors]
