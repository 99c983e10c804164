"""Results as a table and as plots."""

import json
from pathlib import Path

import numpy as np

COLUMNS = {
    "run": ("run", str),
    "seconds": ("seconds", "{:.3g}".format),
    "one_map": ("one map, s", "{:.2g}".format),
    "maps": ("30 maps, s", "{:.2g}".format),
    "maps_over_one": ("30 maps over one", "{:.1f}".format),
    "series": ("a series, s", "{:.2g}".format),
    "requests": ("requests", str),
    "threads": ("threads", str),
    "error": ("error", "{:.4g}".format),
    "estimate": ("its estimate", "{:.4g}".format),
    "ratio": ("ratio", "{:.2f}".format),
    "target": ("target", lambda least: f">= {least:.3g}"),
    "limit": ("limit", lambda most: f"<= {most:.3g}"),
    "size": ("size", "{:,}".format),
    "fold": ("times smaller", "{:,.1f}".format),
    "bytes_per_second": ("GB/s", lambda rate: f"{rate / 1e9:.3g}"),
    "product_share": ("of product rate", "{:.0%}".format),
    "bandwidth_share": ("of bandwidth", "{:.0%}".format),
    "peak_bytes": ("peak MiB", lambda count: f"{count / 2**20:.0f}"),
    "note": ("note", str),
}
PLOTTED = {
    "bytes_per_second": ("throughput, GB/s", 1e-9),
    "product_share": ("share of product rate", 1),
    "bandwidth_share": ("share of bandwidth", 1),
    "peak_bytes": ("peak memory, MiB", 2**-20),
    "error": ("relative error", 1),
}


def read(paths):
    """Return the rows of some runs' files, each marked with its run."""
    rows = []
    for path in map(Path, paths):
        try:
            run = json.loads(path.read_text())
            label = f"{path.stem} ({run['settings']['device']}, {run['settings']['precision']})"
            rows += [row | {"run": label} for row in run["rows"]]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise SystemExit(f"error: {path} is not a file of results: {error!r}") from None
    cases = list(dict.fromkeys(row["case"] for row in rows))
    return sorted(rows, key=lambda row: cases.index(row["case"]))


def plot(rows, path):
    """Draw the throughput of each run side by side."""
    import matplotlib
    from matplotlib.figure import Figure

    rows = [row for row in rows if "bandwidth_share" in row]
    names, runs = (list(dict.fromkeys(row[key] for row in rows)) for key in ("name", "run"))
    with matplotlib.rc_context({"text.parse_math": False}):
        figure = Figure(figsize=(15, 2 + len(names) * (1 + len(runs)) / 7), layout="constrained")
        axes = figure.subplots(1, len(PLOTTED), sharey=True)
        for ax, (key, (title, scale)) in zip(axes, PLOTTED.items(), strict=True):
            for number, run in enumerate(runs):
                values = {row["name"]: row.get(key, np.nan) for row in rows if row["run"] == run}
                places = np.arange(len(names)) + 0.8 * (number + 0.5) / len(runs) - 0.4
                ax.barh(places, [scale * values.get(n, np.nan) for n in names], 0.8 / len(runs))
            ax.set(title=title, yticks=range(len(names)), yticklabels=names)
        axes[0].invert_yaxis()
        figure.legend(axes[0].containers, runs, loc="outside lower center", ncols=3)
        figure.savefig(path, dpi=90)


def plot_sizes(rows, path):
    """Draw each codec's size against its error, for each array."""
    from matplotlib.figure import Figure

    rows = [row for row in rows if "array" in row]
    arrays, codecs = (list(dict.fromkeys(row[key] for row in rows)) for key in ("array", "name"))
    figure = Figure(figsize=(12, 3 * -(-len(arrays) // 4)), layout="constrained")
    for number, array in enumerate(arrays):
        ax = figure.add_subplot(-(-len(arrays) // 4), 4, number + 1)
        for codec in codecs:
            own = [row for row in rows if (row["array"], row["name"]) == (array, codec)]
            errors = [max(row["error"], 1e-4) for row in own]  # lossless is drawn at the edge
            ax.loglog(errors, [row["fold"] for row in own], "o-", label=codec)
        ax.set(title=array, xlabel="RMSE / standard deviation", ylabel="times smaller")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=80)


def tables(rows):
    """Return a table for each benchmark file."""
    suites = dict.fromkeys(row["suite"] for row in rows)
    return "\n\n".join(f"{s}\n\n{table([r for r in rows if r['suite'] == s])}" for s in suites)


def missed(row):
    ratio = row.get("ratio", 0)
    return ratio < row.get("target", 0) or ratio > row.get("limit", ratio)


def table(rows):
    """Return Markdown. A ratio is the row's time over that of the case's first row."""
    used = [key for key in COLUMNS if any(key in row for row in rows)]
    lines = [["case", "method", *(COLUMNS[key][0] for key in used)]]
    for before, row in zip([{}, *rows], rows, strict=False):
        cells = [COLUMNS[key][1](row[key]) if key in row else "" for key in used]
        case = row["case"] if row["case"] != before.get("case") else ""
        lines.append([case, row["name"] + " (MISSED)" * bool(missed(row)), *cells])
    return markdown(lines)


def markdown(lines, pad=True):
    """Return a table whose first line is its head."""
    widths = [max(map(len, column)) if pad else 3 for column in zip(*lines, strict=True)]
    lines = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
