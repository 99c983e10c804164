"""What the papers' scripts share: options, timing, plots and the table of claims."""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from bench.report import markdown


class Paper:
    def __init__(self, name, size, folder):
        self.name, self.size, self.folder = name, size, Path(folder)
        self.claims, self.findings = [], []
        self.folder.mkdir(parents=True, exist_ok=True)

    def pick(self, full, quick):
        return full if self.size == "full" else quick

    def timed(self, run, rounds=2):
        """Return the best seconds, on one thread or all, and the result."""
        best = np.inf
        for threads in self.pick([None, 1] * rounds or [None], [None]):
            with threadpool_limits(threads):
                start = time.perf_counter()
                result = run()
                best = min(best, time.perf_counter() - start)
        return best, result

    def claim(self, where, claim, measured, holds, differs, as_stated=True):
        """Record a claim. It can fail only on the paper's own experiment and baseline."""
        verdict = "yes" if holds else "no" if as_stated else "not tested as stated"
        self.claims.append([where, claim, measured, differs, verdict])

    def finding(self, question, measured):
        """Record something that the paper does not claim."""
        self.findings.append([question, measured])

    def tables(self):
        claims = [["where", "claim", "measured", "how our run differs", "holds"], *self.claims]
        findings = [["our own question", "measured"], *self.findings]
        return "\n\n".join(markdown(lines, pad=False) for lines in (claims, findings) if lines[1:])

    def figure(self, count, columns=3):
        columns = min(count, columns)
        rows = -(-count // columns)
        figure = Figure(figsize=(4.2 * columns, 3.4 * rows), layout="constrained")
        return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]

    def save(self, figure, name):
        figure.savefig(self.folder / f"{self.name}-{name}.png", dpi=90)

    def curves(self, name, panels, x_label, columns=3):
        """Plot {(title, y label): (x values, {method: y values})}, on a log scale."""
        figure, axes = self.figure(len(panels), columns)
        for ax, ((title, y_label), (x, lines)) in zip(axes, panels.items(), strict=True):
            for (label, y), marker in zip(
                lines.items(), itertools.cycle("os^vD<>px+*"), strict=False
            ):
                ax.semilogy(x, y, marker=marker, markersize=4, label=label)
            ax.set(title=title, xlabel=x_label, ylabel=y_label)
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=8
        )
        self.save(figure, name)


def spread(values, form=".2g"):
    low, high = (format(value, form) for value in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def main(scripts, arguments=None):
    """Run {name: function of a Paper}, and print and write each table of claims."""
    parser = argparse.ArgumentParser(description="Rerun the papers' experiments.")
    parser.add_argument("--size", choices=["quick", "full"], default="full")
    parser.add_argument("--out", default="results", help="the folder for plots and tables")
    options = parser.parse_args(arguments)
    for name, run in scripts.items():
        paper = Paper(name, options.size, options.out)
        run(paper)
        table = paper.tables()
        (paper.folder / f"{name}.md").write_text(table + "\n")
        print(f"\n{name}, {options.size} size\n\n{table}", flush=True)
