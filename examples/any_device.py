"""The same code on NumPy and, if there is a GPU, on CuPy."""

import tensorsketch as ts
from examples import sample_data


def summarise(array):
    sketch = ts.IncrementalTucker((None, *array.shape[1:]), tol=0.03)
    for start in range(0, len(array), 32):
        sketch.append(array[start : start + 32])
    return sketch.recover()  # of the array's library, on its device


scene = sample_data.pines()
model = summarise(scene)
print(model)
if ts.backends.get_backend("auto").library == "cupy":
    import cupy

    model = summarise(cupy.asarray(scene))
    print(model)
ts.plot(model, scene).savefig("any_device.png", dpi=60)
