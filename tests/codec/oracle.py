"""A slow decoder that follows docs/codec-format.md, and uses nothing of the package."""

import functools
import io
import itertools
import math
import zlib

import numpy as np
import scipy.fft
import scipy.linalg
from pcodec import wrapped

TYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16"]
LIFTS = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)
GAIN = 1.149604398860241


class Source(io.BytesIO):
    pcodec, is_new = b"", False

    def count(self):
        byte = self.read(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * self.count()

    def part(self):
        return self.read(self.count())

    def raw(self, dtype, count):
        return np.frombuffer(self.read(count * np.dtype(dtype).itemsize), dtype)

    def list(self, dtype, count):
        values = np.zeros(count, "i4" if dtype == "i2" and count > 2**14 else dtype)
        if count:
            content, name = self.part(), f"i{8 * values.itemsize}"
            file, _ = wrapped.FileDecompressor.new(self.pcodec)
            chunk, used = file.chunk_decompressor(content, name)
            chunk.read_page_into(content[used:], count, values)
        return values.astype(np.int64)


def decode(stream):
    whole = Source(stream)
    signature, version = whole.read(3), whole.count()
    assert signature == b"\x89TQ"
    source = Source(whole.part())
    assert whole.read() == zlib.crc32(stream[:-4]).to_bytes(4, "little")
    dtype = np.dtype(TYPES[source.count()])
    shape = [source.count() for _ in range(source.count())]
    layout = source.count()
    if layout == 0:
        assert version == 1
        return source.raw(dtype, math.prod(shape)).reshape(shape)
    lengths = [n for n in shape if n != 1] or [1]
    while len(lengths) > 6:
        lengths[:2] = [lengths[0] * lengths[1]]
    own = {"b": np.dtype("u1"), "c": np.dtype(f"f{max(4, dtype.itemsize // 2)}")}.get(dtype.kind)
    planes = np.zeros((1 + (dtype.kind == "c"), *lengths), dtype if own is None else own)
    source.pcodec = source.part()
    places = boxes(lengths, [source.count() for _ in lengths])
    tiles = [plane[box] for plane in planes for box in places]
    for _ in tiles:
        source.count()
    for cells in tiles:
        cells[...] = (tile, relative)[layout - 1](source, cells.shape, planes.dtype)
    assert version == 1 + (layout == 2 or source.is_new)
    if dtype.kind == "c":
        return np.stack(planes, axis=-1).view(dtype).reshape(shape)
    return planes[0].astype(dtype).reshape(shape)


def boxes(shape, sides):
    runs = [[slice(i, i + s) for i in range(0, n, s)] for n, s in zip(shape, sides, strict=True)]
    return list(itertools.product(*runs))


def tile(source, shape, dtype):
    mode = source.count()
    if mode == 0:
        return source.raw(dtype, math.prod(shape)).reshape(shape)
    if mode == 1:
        return np.full(shape, source.raw(dtype, 1))
    if mode < 4:
        return (predicted, transformed)[mode - 2](source, shape, dtype)
    if mode == 5:
        return interpolated(source, shape, dtype)
    return with_cells_aside(source, shape, dtype, tile)


def mask_of(source, shape):
    bits = np.unpackbits(np.frombuffer(zlib.decompress(source.part()), "u1"))
    return bits[: math.prod(shape)].reshape(shape) == 1


def with_cells_aside(source, shape, dtype, rest):
    repeats = source.count()
    short = [1 if repeats >> axis & 1 else n for axis, n in enumerate(shape)]
    mask = np.broadcast_to(mask_of(source, short), shape)
    aside = source.raw(dtype, 1) if source.count() else predicted(source, [mask.sum()], dtype)
    values = rest(source, shape, dtype).copy()
    values[mask] = aside
    return values


def relative(source, shape, dtype):
    if source.count():
        return with_cells_aside(source, shape, dtype, by_its_way)
    return by_its_way(source, shape, dtype)


def by_its_way(source, shape, dtype):
    way = source.count()
    if way == 0:
        return tile(source, shape, dtype)
    if way == 2:
        length, _ = source.count(), source.count()
        table, _ = predicted(source, [length], dtype), source.count()
        return table[tile(source, shape, np.dtype("i4"))]
    inner, (middle, low, high) = np.dtype(("f4", "f8")[source.count()]), source.raw("f8", 3)
    flips = mask_of(source, shape).cumsum(axis=-1) if low < 0 < high else int(high < 0)
    source.count()
    with np.errstate(over="ignore"):
        sizes = np.exp(tile(source, shape, inner).astype("f8") + middle)
    return np.clip((-1) ** flips * sizes, low, high).astype(dtype)


def predicted(source, shape, dtype):
    lattice = source.raw("f8", 3 * source.count())
    axes, (n,) = source.count(), tensors(source, [shape])
    for axis in range(len(shape)):
        n = n.cumsum(axis) if axes >> axis & 1 else n
    if len(lattice):
        origin, step, top = lattice
        return np.clip(n * step + origin, origin, top).astype(dtype)
    n = n.astype(f"i{dtype.itemsize}")
    return np.where((n < 0) & (dtype.kind == "f"), n ^ np.iinfo(n.dtype).max, n).view(dtype)


def interpolated(source, shape, dtype):
    source.is_new, decimals, are_angles = True, source.count(), source.count()
    turn, whole = 360.0 * 10**decimals, np.dtype(f"i{dtype.itemsize}")
    places, steps = [np.arange(n) for n in shape], []
    while math.prod(map(len, places)) > 1:
        axis, points = source.count(), source.count()
        even, odd = places[axis][::2], places[axis][1::2]
        steps.append(
            (axis, min(points, len(even)), even, [*places[:axis], odd, *places[axis + 1 :]])
        )
        places[axis] = even
    *residuals, first = tensors(source, [[*map(len, s[3])] for s in steps] + [[1] * len(shape)])

    def flipped(n):
        return np.where(n < 0, n ^ np.iinfo(whole).max, n).astype(whole)

    def number(code):
        return code.astype("f8") if decimals else flipped(code.astype(whole)).view(dtype)

    cells = np.zeros(shape)
    cells[np.ix_(*places)] = number(first)
    for (axis, k, even, box), own in zip(steps[::-1], residuals[::-1], strict=True):
        for i, odd in enumerate(box[axis]):
            at = {n: np.ix_(*box[:axis], [n], *box[axis + 1 :]) for n in (odd, *even)}
            start, total = min(max(i - (k - 1) // 2, 0), len(even) - k), 0.0
            for j in range(start, start + k):
                others = [m for m in range(start, start + k) if m != j]
                above = math.prod(2 * (i - m) + 1 for m in others)
                d = cells[at[even[j]]] - cells[at[even[i]]]
                d = d - turn * np.rint(d / turn) if are_angles else d
                total = total + above / math.prod(2 * (j - m) for m in others) * d
            p = cells[at[even[i]]] + total
            p = p - turn * np.floor(p / turn) if are_angles else p
            code = np.rint(p) if decimals else flipped(p.astype(dtype).view(whole))
            cells[at[odd]] = number(code.astype("i8") + own.take([i], axis))
    return (cells / 10**decimals).astype(dtype)


def transformed(source, shape, dtype):
    low, high, mean = source.raw("f8" if source.count() & 2 else "f4", 3).tolist()
    (step,), work = source.raw("f4", 1).tolist(), np.zeros(shape)
    pieces = [work[box] for box in boxes(shape, [source.count() for _ in shape])]
    modes = [[(n, *(source.count() for _ in "abc")) for n in piece.shape] for piece in pieces]
    tables = iter(tensors(source, [(k, n) for piece in modes for n, _, k, _ in piece]))
    corners = tensors(source, [[mode[3] for mode in piece] for piece in modes])
    for piece, own, corner in zip(pieces, modes, corners, strict=True):
        core = np.zeros(piece.shape)
        core[tuple(map(slice, corner.shape))] = corner * step
        together = [axis for axis, mode in enumerate(own) if mode[1] == 7]
        source.is_new |= bool(together)
        undo_pyramid(core, together)
        for length, number, _, _ in own:
            matrix = reflected(transform(number % 7, length), next(tables))
            core = np.tensordot(core, matrix, (0, 0))
        piece[...] = core
    unit = 1 if 2**-20 < high - low < 2**20 else 2.0 ** math.frexp(high - low)[1]
    if count := source.count():
        (fix,), work = source.raw("f4", 1), work.clip((low - mean) / unit, (high - mean) / unit)
        places = source.list("i4", count).cumsum()
        work.reshape(-1)[places] += source.list("i4", count) * fix
    values = np.clip(work * unit + mean, low, high)
    return (values if dtype.kind == "f" else values.round()).astype(dtype)


def cosines(n):
    return scipy.fft.dct(np.eye(n), axis=0, norm="ortho") if n else np.zeros((0, 0))


@functools.cache
def level(m):
    matrix = np.eye(m)
    for first, weight in zip((1, 0, 1, 0), LIFTS, strict=True):
        for i in range(first, m, 2):
            matrix[i] += weight * (matrix[abs(i - 1)] + matrix[i + 1 if i + 1 < m else i - 1])
    return np.vstack([matrix[0::2] * GAIN, matrix[1::2] / GAIN])


def undo_pyramid(core, axes):
    axes = [axis for axis in axes if core.shape[axis] >= 8]
    if axes:
        smooth = [slice((n + 1) // 2 if axis in axes else n) for axis, n in enumerate(core.shape)]
        undo_pyramid(core[tuple(smooth)], axes)
    for axis in axes:
        fibres = np.moveaxis(core, axis, 0)
        solved = np.linalg.solve(level(len(fibres)), fibres.reshape(len(fibres), -1))
        fibres[...] = solved.reshape(fibres.shape)


def transform(number, n):
    if number < 2:
        return cosines(n) if number else np.eye(n)
    if number > 2:
        w = 8 << number - 3
        matrix = scipy.linalg.block_diag(*[cosines(w)] * (n // w), cosines(n % w))
        order = [j * w + k for k in range(w) for j in range(n // w)]
        return matrix[[*order, *range(len(order), n)]]
    matrix, m = np.eye(n), n
    while m >= 8:
        matrix[:m] = level(m) @ matrix[:m]
        m = len(range(0, m, 2))
    return scipy.linalg.polar(matrix)[0]


def reflected(matrix, table):
    for k, v in enumerate(table.astype(float)):
        v[:k] = 0
        v /= np.linalg.norm(v) or 1
        v[k] = abs(v[k]) + 1
        matrix = matrix - 2 * np.outer(v, v @ matrix) / (v @ v)
    return matrix


def blocks(shape, cells):
    """Return each entry's block along each axis, and the band of each column."""
    long = [axis for axis, n in enumerate(shape) if n > 4][-3:]
    numbers = []
    for axis, n in enumerate(shape):
        s = round(cells ** (1 / len(long))) if axis in long else 1
        starts = {0, *(i for i in (1, 2, 4, 8, 16, 32) if i < s), *range(0, n, s)}
        numbers.append(np.cumsum([i in starts for i in range(n)]) - 1)
    return numbers, np.array([0 if i < s > 1 else 1 + (i >= n // s * s) for i in range(n)])


def tensors(source, shapes):
    found = [np.zeros(shape, np.int64) for shape in shapes]
    filled = [tensor for tensor in found if tensor.size]
    if not filled:
        return found
    if (number := source.count()) == 3:
        trees(source, filled)
        return found
    dtype, cells, d = ("i2", "i4", "i8")[number], source.count(), source.count()
    layouts = [blocks(tensor.shape, cells) for tensor in filled]
    grids = [[along[-1] + 1 for along in numbers] for numbers, _ in layouts]
    listed, classes = source.list("i2", sum(map(math.prod, grids))), []
    for grid, (numbers, _) in zip(grids, layouts, strict=True):
        own, listed = listed[: math.prod(grid)].reshape(grid), listed[math.prod(grid) :]
        classes.append((own.cumsum(-d) if d else own)[np.ix_(*numbers)])
    for number in sorted(set(np.concatenate(classes, axis=None)) - {0}):
        values = group(source, dtype, sum(int((own == number).sum()) for own in classes))
        for tensor, own, (_, bands) in zip(filled, classes, layouts, strict=True):
            for band in range(3):
                chosen = (own == number) & (bands == band)
                tensor[chosen], values = np.split(values, [chosen.sum()])
    return found


def trees(source, filled):
    source.is_new, roots = True, [source.count() for _ in filled]
    lists = [iter(source.list("i2", source.count()).tolist()) for _ in range(3)]
    cells = []
    for tensor, root in zip(filled, roots, strict=True):
        lengths, joined = list(tensor.shape), []
        while max(lengths) > 1:
            for axis in reversed(range(tensor.ndim)):
                joined += [axis] * (lengths[axis] > 1)
                lengths[axis] = (lengths[axis] + 1) // 2
        parts = {(0,) * tensor.ndim: root} if root else {}
        for axis in reversed(joined):
            halves = {}
            for at, grade in sorted(parts.items()):
                difference = next(lists[min(grade, 3) - 1])
                for half, less in enumerate((max(0, -difference), max(0, difference))):
                    halves[*at[:axis], 2 * at[axis] + half, *at[axis + 1 :]] = grade - less
            parts = {at: grade for at, grade in halves.items() if grade}
        cells += [(tensor, at, grade) for at, grade in sorted(parts.items())]
    bits = iter(np.unpackbits(np.frombuffer(source.part(), "u1")).tolist())
    signs = [(-1) ** next(bits) for _ in cells]
    sizes = [1 if grade == 1 else 2 ** (grade - 2) + 1 for _, _, grade in cells]
    for plane in range(max(roots) - 2):
        for i, (_, _, grade) in enumerate(cells):
            sizes[i] += next(bits) << plane if grade > plane + 2 else 0
    for (tensor, at, _), sign, size in zip(cells, signs, sizes, strict=True):
        tensor[at] = sign * size


def group(source, dtype, count):
    p = source.count()
    if p == 1:
        return source.list(dtype, count)
    radix, digits = source.count(), []
    numbers = source.list("i2", math.ceil(count / p))
    for _ in range(p):
        digits.insert(0, (numbers + radix // 2) % radix - radix // 2)
        numbers = (numbers - digits[0]) // radix
    return np.concatenate(digits)[:count]
