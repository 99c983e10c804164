"""Take noise out of a hyperspectral scene. A tolerance at the noise's level keeps the signal."""

import numpy as np
from matplotlib.figure import Figure

import tensorsketch as ts
from examples import sample_data

scene = sample_data.pines().astype("f4")
noisy = scene + 300 * np.random.default_rng(0).standard_normal(scene.shape, "f4")
model = ts.compress(noisy, tol=1.02 * 300 * np.sqrt(scene.size) / np.linalg.norm(noisy))

figure = Figure(figsize=(8, 2.9), layout="constrained")
panels = {"scene": scene, "with noise": noisy, "model": model}
for ax, (name, tensor) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    title = name if tensor is scene else f"{name}: {ts.tubal.psnr(scene, tensor):.1f} dB"
    ax.imshow(
        tensor[:, :, 120], cmap="gray", vmin=scene[..., 120].min(), vmax=scene[..., 120].max()
    )
    ax.set(title=title, xticks=[], yticks=[])
    print(title)
figure.savefig("denoise.png", dpi=80)
