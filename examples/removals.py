"""Follow a sliding window of a sparse stream: add the new entries, and take the old ones out."""

import numpy as np
from matplotlib.figure import Figure

import tensorsketch as ts
from examples import sample_data

# The events: pixels of the video that change sharply from one frame to the next.
video = sample_data.bikes()[30:76].astype("i2")
events = [np.argwhere(abs(step) > 60) for step in np.diff(video, axis=0)]

sketch, window = ts.TuckerSketch(video.shape[1:], range_size=100), 10
for frame, where in enumerate(events):
    sketch.add_entries(where, np.ones(len(where)))
    if frame >= window:
        old = events[frame - window]
        sketch.add_entries(old, -np.ones(len(old)))
model = sketch.recover(40)
print(model)

counts = np.zeros(video.shape[1:])
np.add.at(counts, tuple(np.concatenate(events[-window:]).T), 1)
figure = Figure(figsize=(8, 2.1), layout="constrained")
panels = {f"events in the last {window} frames": counts, "from the sketch": model.to_dense()}
for ax, (title, image) in zip(figure.subplots(1, 2), panels.items(), strict=True):
    ax.imshow(image, vmin=0, vmax=counts.max(), cmap="magma")
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("removals.png", dpi=80)
