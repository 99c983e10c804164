"""Pack and expand real files, and compare each with its source by its format's own library.

    python -m bench.round_trips FOLDER... [--out results.json]

Each file is packed with no loss. It is expanded to its own format if `expand` writes that, and
otherwise to HDF5. A file is *right* if nothing differs, *warned* if `pack` or `expand` named all
that differs, *refused* if one of them ended with an error message, and otherwise *wrong*.
docs/benchmarks.md lists the packages whose samples were used.
"""

import argparse
import collections
import concurrent.futures
import hashlib
import json
import multiprocessing
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import tensorsketch as ts
from bench import formats
from tensorsketch._cli import main

SECONDS = 120  # for one file
LARGEST, SMALL = 40e6, 100e3  # bytes of a source
PROCESSES = multiprocessing.get_context("forkserver")
LIBRARIES = "tensorsketch._cli zarr xarray netCDF4 h5py tifffile nibabel astropy.io.fits rasterio"


def tried(path):
    """Return what becomes of one file."""
    ending, differences = formats.of(path)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        store = Path(folder, "store.zarr")
        try:
            report = ts.pack(path, store, max_error=0)
        except (ValueError, TypeError) as error:
            return {"outcome": "refused", "why": [str(error)]}
        told = [str(warning.message) for warning in said]

        def expanded(*flags, ending=ending):
            output = Path(folder, f"back{len(list(Path(folder).iterdir()))}{ending}")
            try:
                main(["expand", str(store), "-o", str(output), *flags])
            except SystemExit as end:
                if end.code:
                    raise formats.Refusal from None
            return output

        try:
            found = list(differences(path, expanded))
        except formats.Refusal:
            return {"outcome": "refused", "why": ["by expand"]}
    text = " ".join([*report.left_out, *told])
    untold = [what for name, what in found if not (name and name in text)]
    is_larger = report.bytes_after > report.bytes_before > SMALL
    if is_larger and not any("the store takes" in line for line in told):
        untold.append("the store is larger, with no warning")
    outcome = "wrong" if untold else "warned" if found or report.left_out else "right"
    return {"outcome": outcome, "why": untold[:5] or report.left_out[:5], "is_larger": is_larger}


def write_outcome(path, output):
    with open(output.with_suffix(".log"), "w") as log, np.errstate(all="ignore"):
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
        output.write_text(json.dumps(tried(path)))


def in_a_process(path):
    """Some libraries crash on some samples."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "outcome.json")
        process = PROCESSES.Process(target=write_outcome, args=(path, output))
        process.start()
        process.join(SECONDS)
        process.kill()
        log = output.with_suffix(".log").read_text(errors="replace").splitlines()
        row = {"outcome": "wrong", "why": ["it did not end well", *log[-4:]]}
        row = json.loads(output.read_text()) if output.exists() else row
    row["why"] += log[-1:] if row["why"] == ["by expand"] else []
    if row["outcome"] == "wrong":
        print(path, row["why"], flush=True)
    return {"file": str(path), "format": formats.name_of(path)} | row


def samples_in(places):
    """Return the files of known formats, each content once."""
    found = {}
    for place in map(Path, places):
        for path in sorted(place.rglob("*")) if place.is_dir() else [place]:
            if path.is_file() and formats.name_of(path) and 0 < path.stat().st_size < LARGEST:
                found.setdefault(hashlib.sha256(path.read_bytes()).digest(), path)
    return list(found.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m bench.round_trips", description=__doc__)
    parser.add_argument("places", nargs="*", help="folders to search, or files")
    parser.add_argument("--out", type=Path, help="write each file's outcome here")
    options = parser.parse_args()
    PROCESSES.set_forkserver_preload(LIBRARIES.split())
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(in_a_process, samples_in(options.places)))
    if options.out:
        options.out.write_text(json.dumps(rows, indent=1))
    for name in [*sorted({row["format"] for row in rows}), "all"]:
        own = (row["outcome"] for row in rows if name in (row["format"], "all"))
        print(name, dict(collections.Counter(own)))
    sys.exit(any(row["outcome"] == "wrong" for row in rows))
