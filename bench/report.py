"""Results as a table."""

COLUMNS = {
    "seconds": ("seconds", "{:.3g}".format),
    "threads": ("threads", str),
    "error": ("error", "{:.4g}".format),
    "ratio": ("ratio", "{:.2f}".format),
    "target": ("target", lambda least: f">= {least:.3g}"),
    "limit": ("limit", lambda most: f"<= {most:.3g}"),
    "size": ("size", "{:,}".format),
    "peak_bytes": ("peak MiB", lambda count: f"{count / 2**20:.0f}"),
    "note": ("note", str),
}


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
        lines.append([case, row["name"] + " (MISSED)" * missed(row), *cells])
    return markdown(lines)


def markdown(lines, pad=True):
    """Return a table whose first line is its head."""
    widths = [max(map(len, column)) if pad else 3 for column in zip(*lines, strict=True)]
    lines = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
