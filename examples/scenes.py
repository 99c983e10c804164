"""Cluster the frames of a video into its shots, as two of the papers do."""

import time

import numpy as np
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import tensorsketch as ts
from examples import sample_data

video = sample_data.bikes()  # frames x height x width
shots = np.searchsorted([30, 76, 137, 187, 242], np.arange(len(video)), "right")  # model-labelled


def by_frequent_directions():
    """The paper's way: stream along the width, and average each frame's slice of U."""
    stream = video.transpose(2, 1, 0)
    sketch = ts.FrequentDirections(stream.shape, size=20).append(stream)
    return ts.tubal.tsvd(sketch.directions()).U.mean(axis=1).T


def by_projection():
    """Stream the frames instead, and take their coefficients on the leading directions."""
    sketch = ts.FrequentDirections(video.shape, size=4).append(video)
    return sketch.project(video, 2, coefficients=True).reshape(len(video), -1)


def by_factor_sketch():
    """A frame's features are its row of the linear sketch along time, with no recovery."""
    return ts.TuckerSketch(video.shape, rank=10).add(video).factor_sketches[0]


def by_tucker_sketch():
    """A frame's features are its row of the time factor."""
    return ts.TuckerSketch(video.shape, rank=10).add(video).recover().factors[0]


def by_incremental_tucker():
    """The same, weighted by the core, so that distances are those between frames."""
    core, factors = ts.compress(video, rank=10)
    return factors[0] @ core.reshape(10, -1)


METHODS = {
    "raw frames": lambda: video.reshape(len(video), -1).astype("f4"),
    "t-FD, the paper's": by_frequent_directions,
    "t-FD on frames": by_projection,
    "factor sketch": by_factor_sketch,
    "Tucker sketch": by_tucker_sketch,
    "incremental Tucker": by_incremental_tucker,
}
rows = {"shots": shots}
for name, features in METHODS.items():
    start = time.perf_counter()
    rows[name] = KMeans(6, n_init=3, random_state=0).fit_predict(features())
    seconds, index = time.perf_counter() - start, adjusted_rand_score(shots, rows[name])
    print(f"{name:<20} adjusted Rand index {index:.2f}, {seconds:.2f} s")

figure = Figure(figsize=(8, 2.4), layout="constrained")
ax = figure.subplots()
in_order = [np.argsort(np.argsort(np.unique(r, return_index=True)[1]))[r] for r in rows.values()]
ax.imshow(in_order, aspect="auto", cmap="tab10", vmax=10, interpolation="nearest")
ax.set(xlabel="frame", yticks=range(len(rows)), yticklabels=rows, title="Clusters of frames")
figure.savefig("scenes.png", dpi=80)
