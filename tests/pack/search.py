"""Cut odd data sets into files that each have their own encodings, pack them, and ask xarray.

    python -m tests.pack.search                    # 1,000 data sets
    python -m tests.pack.search --with OLD_TREE    # pack with another commit, and compare with this

The truth is xarray's own join of the files as xarray reads them.
"""

import argparse
import collections
import contextlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import xarray as xr

import tensorsketch as ts

FORMATS = ["NETCDF4", "NETCDF4", "NETCDF3_64BIT", "zarr"]
TIME_UNITS = ["days", "hours", "minutes", "seconds"]
STARTS = ["1900-01-01", "1970-01-01", "2000-01-01 06:00:00", "2021-03-04"]
ODDITIES = ["order", "reversal", "rounding", "packing", "fills", "times", "format"]
CUTS = ["time", "time", "time", "steps", "variables", "members", "tiles"]


def data_set(rng, members):
    """Return a small data set with some variables of many kinds."""
    length, shape = rng.integers(4, 11), tuple(rng.choice([3, 5, 5, 8], 2))
    calendar = rng.choice(["standard", "standard", "standard", "noleap", "360_day"])
    step = str(rng.choice(["D", "6h", "h", "90min"]))
    edges = xr.date_range("2021-02-26", periods=length + 1, freq=step, calendar=str(calendar))
    edges, sides = edges.values, (*members, length, *shape)
    axes = ["member"] * len(members) + ["time", "lat", "lon"]

    def field(level, size=9):
        values = level + size * np.sin(rng.normal(size=sides).cumsum(-1) / 3)
        return np.where(rng.random(sides) < rng.choice([0, 0.1]), np.nan, values)

    names = ["".join(rng.choice(list("abé"), rng.integers(1, 7))) for _ in range(length)]
    minutes = rng.integers(0, 9000, sides).astype("m8[m]")
    optional = {
        "wind": (axes, field(0).astype("f4"), {"units": "m s-1"}),
        "rain": (axes, np.maximum(field(0), 0), {"units": "mm"}),
        "count": (axes, rng.integers(0, 900, sides).astype("i2")),
        "cover": (axes, rng.integers(0, 5, sides).astype("i1"), {"flag_values": np.arange(5)}),
        "seen": (axes, np.datetime64("2021-02-26", "ns") + minutes),
        "height": (axes[-2:], 900 * rng.random(shape)),
        "gauge": ("time", np.where(rng.random(length) < 0.3, np.nan, rng.random(length))),
        "serial": ("time", rng.integers(0, 2**30, length)),
        "ship": ("time", np.array(names, object)),
        "clear": ("time", rng.random(length) < 0.5),
        "lead": ("time", rng.integers(0, 4, length) * np.timedelta64(rng.choice([6, 24]), "h")),
    }
    chosen = {name: given for name, given in optional.items() if rng.random() < 0.35}
    coords = {
        "time": edges[:-1],
        "lat": np.linspace(-60.1, 60.3, shape[0]),
        "lon": 1.1 * np.arange(shape[1]),
        **({"member": np.arange(*members) + 1} if members else {}),
    }
    whole = xr.Dataset({"heat": (axes, field(280), {"units": "K"}), **chosen}, coords)
    if rng.random() < 0.3:
        whole["time_bnds"] = ("time", "two"), np.stack([edges[:-1], edges[1:]], 1)
        whole.time.attrs["bounds"] = "time_bnds"
    return whole


def runs(rng, length):
    cuts = rng.choice(np.arange(1, length), rng.integers(1, min(4, length)), replace=False)
    edges = [0, *sorted(cuts), length]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def cut(rng, whole, how):
    """Return the parts in rows. Those of a row follow each other, and the rows are merged."""
    length = whole.sizes["time"]
    if how == "steps":
        return "time", [[whole.isel(time=step) for step in range(min(length, 4))]]
    if how == "tiles":
        return "lat", [[whole.isel(lat=run) for run in runs(rng, whole.sizes["lat"])]]
    rows = [whole]
    if how == "members":
        rows = [whole.isel(member=number) for number in range(whole.sizes["member"])]
    if how == "variables":
        maps = [name for name, variable in whole.data_vars.items() if variable.ndim == 3]
        rows = [whole.drop_vars(set(maps) - {name}) for name in maps]
    rows = [[row.isel(time=run) for run in runs(rng, length)] for row in rows]
    lesser = sorted({"wind", "rain", "gauge", "count"} & set(whole))
    if how == "time" and lesser and rng.random() < 0.3:
        number = rng.integers(len(rows[0]))
        rows[0][number] = rows[0][number].drop_vars(rng.choice(lesser))
    return "time", rows


def own_encodings(rng, part, classic, shared, odd):
    """Give a part its own order of axes, rounding of coordinates, fills, packing and time units.

    It gets only those that are `odd` in its data set, so that no refusal of one hides the others.
    """
    part = part.copy(deep=True)
    if "reversal" in odd and rng.random() < 0.3 and not shared:
        part = part.isel(lon=slice(None, None, -1))
    if "rounding" in odd and rng.random() < 0.3:
        part["lon"] = part.lon.astype("f4") if rng.random() < 0.5 else np.nextafter(part.lon, 9)
    for name, variable in list(part.data_vars.items()):
        if "order" in odd and variable.ndim > 1 and name != "time_bnds" and rng.random() < 0.25:
            part[name] = variable.transpose(*rng.permutation(variable.dims))
    for name, variable in part.variables.items():
        draw, encoding = rng.random(), {}
        if "packing" in odd and name in ("heat", "wind", "rain") and draw < 0.35:
            low, high = (
                np.nanmin([*variable.values.flat, 300]),
                np.nanmax([*variable.values.flat, -9]),
            )
            kind = rng.choice([np.float32, np.float64])
            encoding = {"scale_factor": kind(abs(high - low) / 6e4 + 1e-5), "dtype": "i2"}
            encoding |= {"add_offset": kind((low + high) / 2)}
            encoding |= {"_FillValue": rng.choice([-32768, -32767, 32767])}
        elif "fills" in odd and name in ("heat", "wind", "rain", "gauge") and draw < 0.8:
            fill = [None, -999.0, 1e20, -9999.0][rng.integers(4)]
            encoding = {rng.choice(["_FillValue", "missing_value"]) if fill else "_FillValue": fill}
            encoding |= {"_FillValue": None} if "missing_value" in encoding else {}
            encoding |= {"dtype": rng.choice(["f4", "f8"])} if not shared else {}
        elif "fills" in odd and name == "count" and draw < 0.6:
            encoding = {"dtype": rng.choice(["i2", "i4"]), "_FillValue": -1 - rng.integers(3)}
        elif "times" in odd and name in ("time", "seen") and draw < 0.8:
            unit = rng.choice(TIME_UNITS)
            encoding = {"units": f"{unit} since {rng.choice(STARTS)}"}
            encoding |= {"dtype": "f8"} if classic or rng.random() < 0.4 else {}
        elif name == "time_bnds" and classic:
            encoding = {"dtype": "f8"}
        variable.encoding = encoding
    return part


def write(seed):
    """Write a case's files. Return the calls of `pack`, and the files in their rows."""
    rng = np.random.default_rng(seed)
    how = rng.choice(CUTS)
    whole = data_set(rng, (rng.integers(2, 4),) * (how == "members"))
    dim, rows = cut(rng, whole, how)
    by_appends = len(rows) == 1 and rng.random() < 0.5
    count, names = sum(map(len, rows)), []
    share = rng.choice([0.3, 0.3, 0.6, 1])
    odd = {name for name in ODDITIES if rng.random() < share}
    numbers = iter(rng.permutation(count))
    for row in rows:
        names.append([])
        for part in row:
            kind = rng.choice(FORMATS) if "format" in odd else "NETCDF4"
            name = f"part{next(numbers)}.{'zarr' if kind == 'zarr' else 'nc'}"
            part = own_encodings(
                rng, part, kind == "NETCDF3_64BIT", len(rows) > 1 or dim != "time", odd
            )
            part.attrs = {"title": "search", "made": name}
            part.to_zarr(name) if kind == "zarr" else part.to_netcdf(name, format=kind)
            names[-1].append(name)
    bound = {"max_error": float(rng.choice([0, 0.01, 0.3]))}
    calls = [("part*", bound)]
    if by_appends:
        calls = [(name, {"append": True} if n else bound) for n, name in enumerate(names[0])]
    return {"how": str(how), "dim": dim, "rows": names, "calls": calls, **bound}


def joined_by_xarray(case):
    """Return xarray's join. The labels are rounded first, since xarray allows for no rounding."""
    rows = []
    for row in case["rows"]:
        parts = [xr.load_dataset(name, decode_timedelta=True) for name in row]
        parts = [with_plain_labels(part) for part in parts]
        along = [
            name
            for name in dict.fromkeys(name for part in parts for name in part.data_vars)
            if name != "height" and case["how"] == "steps"
        ]
        options = {"data_vars": along or "minimal", "coords": "minimal", "compat": "override"}
        rows.append(xr.concat(parts, case["dim"], join="outer", **options))
    if case["how"] == "members":
        along = [name for name, variable in rows[0].data_vars.items() if variable.ndim == 3]
        return xr.concat(rows, "member", along, "minimal", "override", join="outer")
    return xr.merge(rows, compat="override", join="outer")


def with_plain_labels(data):
    """Round the labels to what they were before the files' encodings."""
    # NumPy 2.1 crashes when xarray copies text of its own StringDType.
    words = {
        k: (v.dims, v.values.astype(object))
        for k, v in data.variables.items()
        if v.dtype.kind == "T"
    }
    data = data.assign(words)
    data = data.assign_coords(lon=np.round(data.lon.astype(float), 4)).sortby("lon")
    return data.assign_coords(time=data.time.dt.round("s")) if "time" in data.coords else data


def difference(case):
    """Say how the store differs from xarray's join, if it does."""
    truth = joined_by_xarray(case)
    try:
        found = with_plain_labels(xr.load_dataset("s.zarr", decode_timedelta=True))
        for dim in {"member", "time", "lat"} & set(found.indexes):
            found = found.sortby(dim)  # another order is not wrong, if the labels go with it
    except Exception as error:
        return f"xarray cannot read it: {error!r}"
    for name, expected in truth.variables.items():
        if name not in found.variables or (name in truth.coords) > (name in found.coords):
            return f"{name} is missing"
        stored = found.variables[name]
        if not (
            set(stored.dims) <= set(truth.dims)
            and all(truth.sizes[d] == n for d, n in stored.sizes.items())
        ):
            return f"{name} has the axes {dict(stored.sizes)}, not {dict(expected.sizes)}"
        expected, stored = (
            v.values for v in xr.core.variable.broadcast_variables(expected, stored)
        )
        exact = name not in ("heat", "wind", "rain", "count", "height")
        if not are_close(expected, stored, 0 if exact else case["max_error"]):
            return f"{name} has other values"
    return None


def are_close(expected, stored, bound):
    if expected.dtype.kind in "OSTU" and not hasattr(expected.flat[0], "calendar"):
        return expected.tolist() == stored.tolist()
    if expected.dtype.kind in "OMm":  # xarray decodes floats to within a microsecond or so
        if stored.dtype.kind != expected.dtype.kind:
            return False
        return bool((abs((stored - expected).astype("m8[ns]")) <= np.timedelta64(2, "us")).all())
    if stored.dtype.kind not in "biuf":
        return False
    room = 1e-4 if expected.dtype.kind == "f" else 0  # a store's codes are unpacked in float64
    return np.allclose(stored * 1.0, expected * 1.0, 0, bound + room, equal_nan=True)


PACKER = """
import json, os, sys, warnings
import tensorsketch as ts
warnings.simplefilter("ignore")
for line in sys.stdin:
    folder, calls = json.loads(line)
    os.chdir(folder)
    try:
        for source, options in calls:
            ts.pack(source, "s.zarr", **options)
        print("null", flush=True)
    except Exception as error:
        print(json.dumps(repr(error)), flush=True)
"""


def pack_here(calls):
    """Return why packing was refused, if it was."""
    try:
        for source, options in calls:
            ts.pack(source, "s.zarr", **options)
    except (ValueError, TypeError) as error:
        return repr(error)
    return None


@contextlib.contextmanager
def packer_in(tree):
    """Yield `pack_here`, as the source tree of another commit does it."""
    paths = {"PYTHONPATH": os.pathsep.join([tree, os.path.join(tree, "backends")])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", PACKER], cwd=tree, env=os.environ | paths, **pipes
    ) as other:

        def pack(calls):
            print(json.dumps([os.getcwd(), calls]), file=other.stdin, flush=True)
            return json.loads(other.stdout.readline())

        yield pack


def outcome(seed, pack=pack_here):
    """Try a case in the current folder. Return "right", or what went wrong and the details."""
    with warnings.catch_warnings(action="ignore"):
        case = write(seed)
        about = f"{case['how']}, {'appends' if len(case['calls']) > 1 else 'series'}"
        if refusal := pack(case["calls"]):
            return "refused", f"{about}: {refusal}"
        wrong = difference(case)
        sources = case["rows"][0] if len(case["calls"]) > 1 else "part*"
        problems = ts.compare(sources, "s.zarr").problems
    if wrong:
        return f"wrong, and {'caught' if problems else 'MISSED'}", f"{about}: {wrong}"
    return ("right, but flagged", f"{about}: {problems[0]}") if problems else ("right", about)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--with", dest="tree", help="a source tree of another commit, to pack with")
    given, counts = parser.parse_args(), collections.Counter()
    with (
        packer_in(os.path.abspath(given.tree))
        if given.tree
        else contextlib.nullcontext(pack_here) as pack
    ):
        for seed in range(given.first, given.first + given.count):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                verdict, details = outcome(seed, pack)
            counts[verdict] += 1
            if verdict != "right":
                print(f"seed {seed}: {verdict}: {details}"[:400], flush=True)
    print(dict(counts))
    allowed = {"right", "refused", "wrong, and caught"} if given.tree else {"right"}
    sys.exit(not counts.keys() <= allowed)


if __name__ == "__main__":
    main()
