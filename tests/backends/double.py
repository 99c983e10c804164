"""A stand-in for CuPy on two GPUs, which computes with NumPy and enforces CuPy's differences.

`install` puts it in CuPy's place, under array-api-compat's real CuPy wrappers. As CuPy does, it has
a pool with a limit, flushes subnormal float32 to 0, refuses foreign operands, and has solvers that
fail silently. Where CuPy would give a wrong answer by a race, this raises `Race`.
"""

import collections
import dataclasses
import importlib.machinery
import sys
import threading
import types
import weakref

import numpy as np
import scipy.fft


class Race(AssertionError):
    pass


class OutOfMemoryError(MemoryError):
    pass


class CompileException(Exception):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class CUBLASError(RuntimeError):
    """As the real one, it is no `MemoryError`, even when it is about memory."""


@dataclasses.dataclass
class Gpu:
    """What has happened, and the faults to come."""

    clock: int = 0  # counts kernels
    reads: int = 0  # of values to the host
    moved: int = 0  # bytes that kernels have read and written. An operand given twice counts once
    uploaded: int = 0  # bytes
    downloaded: int = 0
    contexts: set = dataclasses.field(default_factory=set)  # the GPUs that have been used
    solved: list = dataclasses.field(default_factory=list)  # (routine, shape)
    copiers: set = dataclasses.field(default_factory=set)  # the threads that sent uploads
    pinned: list = dataclasses.field(default_factory=list)  # the sizes of pinned buffers
    pinnable: float = np.inf
    broken: Exception | None = None  # what every kernel raises
    looped: list = dataclasses.field(default_factory=list)
    uploads: list = dataclasses.field(default_factory=list)
    plans: set = dataclasses.field(default_factory=set)
    used: set = dataclasses.field(default_factory=set)  # (name, positional count, keywords)
    failing: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    largest: float = np.inf  # allocation that succeeds
    out_of_memory_at: int = -1  # the clock of one allocation that fails
    in_library: bool = False  # whether it is cuBLAS that reports such failures
    allocated: int = 0  # bytes that arrays hold now
    peak: int = 0  # the most that they have held
    limit: int = 0  # of the pool, if not 0
    double_flops: int = 0  # in products

    def allocate(self, nbytes, owner):
        is_over = 0 < self.limit < self.allocated + nbytes
        if is_over or nbytes > self.largest or self.clock == self.out_of_memory_at:
            self.out_of_memory_at = -1
            if self.in_library:
                raise CUBLASError("CUBLAS_STATUS_ALLOC_FAILED")
            raise OutOfMemoryError(f"Out of memory allocating {nbytes} bytes")
        self.allocated += nbytes
        self.peak = max(self.peak, self.allocated)
        weakref.finalize(owner, self.free, nbytes).atexit = False

    def free(self, nbytes):
        self.allocated -= nbytes


@dataclasses.dataclass(eq=False)
class Copy:
    """An asynchronous upload."""

    pinned: np.ndarray
    sent: bytes
    dtype: np.dtype
    clock: int
    ordered: bool = False  # kernels wait for it
    ended: bool = False  # the host knows that it has

    def check(self):
        if not self.ended and self.pinned.tobytes() != self.sent:
            raise Race("a pinned buffer was written to before its copy's event")

    def end(self):
        self.check()
        self.ordered = self.ended = True


gpu = Gpu()
_current = threading.local()


def noted(name):
    def decorate(function):
        def call(*arguments, **keywords):
            gpu.used.add((name, len(arguments), tuple(keywords)))
            return function(*arguments, **keywords)

        return call

    return decorate


class Device:
    @noted("cupy.cuda.Device")
    def __init__(self, device=None):
        self.id = _stack()[-1] if device is None else getattr(device, "id", device)

    def __enter__(self):
        _stack().append(self.id)
        return self

    def __exit__(self, *error):
        _stack().pop()
        gpu.contexts.add(_stack()[-1])  # from CUDA 12, setting a device makes its context

    @noted("cupy.cuda.Device.use")
    def use(self):
        _stack()[-1] = self.id

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __hash__(self):
        return self.id

    @property
    @noted("cupy.cuda.Device.mem_info")
    def mem_info(self):
        return (6 << 30) - gpu.allocated, 8 << 30

    @noted("cupy.cuda.Device.synchronize")
    def synchronize(self):
        pass


def _stack():
    return vars(_current).setdefault("stack", [0])


class Stream:
    @noted("cupy.cuda.Stream")
    def __init__(self, non_blocking=False):
        self.copies, self.after = [], -1  # it waits for kernels up to this clock

    @noted("cupy.cuda.Stream.wait_event")
    def wait_event(self, event):
        self.after = max(self.after, event.clock)
        for copy in event.copies if self is COMPUTE else []:
            copy.ordered = True

    @noted("cupy.cuda.Stream.synchronize")
    def synchronize(self):
        for copy in self.copies:
            copy.end()


COMPUTE = Stream()


class Event:
    @noted("cupy.cuda.Event")
    def __init__(self, disable_timing=False):
        self.copies, self.clock = [], -1

    @noted("cupy.cuda.Event.record")
    def record(self, stream):
        self.copies = list(stream.copies)
        self.clock = gpu.clock if stream is COMPUTE else stream.after

    @noted("cupy.cuda.Event.synchronize")
    def synchronize(self):
        for copy in self.copies:
            copy.end()


@dataclasses.dataclass(eq=False)
class Memory:
    device: int
    last_use: int
    copy: Copy | None = None


def _leaves(value):
    if isinstance(value, list | tuple):
        return [leaf for item in value for leaf in _leaves(item)]
    return [value]


def _mapped(function, value):
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_mapped(function, v) for v in value)
    return function(value)


def _flushed(value):
    """Return a value with 0 for subnormal float32, as in a kernel that is compiled with -ftz."""
    if not isinstance(value, np.ndarray | np.generic) or value.dtype.char not in "fF":
        return value
    if value.dtype.char == "F":
        parts = value.real, value.imag
        real, imaginary = flushed = [_flushed(part) for part in parts]
        if all(new is old for new, old in zip(flushed, parts, strict=True)):
            return value
        return np.stack([real, imaginary], -1).view("F")[..., 0]
    sizes = abs(value)
    if not sizes.size or sizes.min() >= TINY:
        return value
    small = (sizes < TINY) & (sizes != 0)
    return np.where(small, value * 0, value) if small.any() else value


def _flushing(function):
    def call(*arguments, **keywords):
        if "out" in keywords:
            return function(*arguments, **keywords)
        return _flushed(function(*map(_flushed, arguments), **keywords))

    return call


def _astype(array, dtype, **keywords):
    convert = np.ndarray.astype if array.dtype == dtype else _flushing(np.ndarray.astype)
    return convert(array, dtype, **keywords)


def _matmul(left, right):
    """cuBLAS flushes nothing. CuPy copies a stack that is not in C order."""
    copies = [_Owner() for _ in range(2)]
    for operand, owner in zip((left, right), copies, strict=True):
        if max(left.ndim, right.ndim) > 2 and not operand.flags.c_contiguous:
            gpu.allocate(operand.nbytes, owner)
    product = np.matmul(left, right)
    gpu.allocate(product.nbytes, _Owner())
    gpu.double_flops += {"d": 2, "D": 8}.get(product.dtype.char, 0) * product.size * left.shape[-1]
    return product


class _Owner:
    """Holds a temporary's memory while it lives."""


def _operand(value):
    """CuPy takes its own arrays and numbers, and an object that can give it an array."""
    if hasattr(value, "__cupy_get_ndarray__"):
        return value.__cupy_get_ndarray__()
    if hasattr(value, "__array__") and not isinstance(value, KNOWN):
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def run(function, *arguments, host_operands=False, **keywords):
    """Do a kernel or take a view."""
    arguments = arguments if host_operands else _mapped(_operand, arguments)
    leaves = _leaves([arguments, list(keywords.values())])
    if not host_operands and any(isinstance(leaf, np.ndarray) for leaf in leaves):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    inputs = [leaf for leaf in leaves if isinstance(leaf, ndarray)]

    def plain(value):
        return value._data if isinstance(value, ndarray) else value

    def kernel():
        if gpu.broken:
            raise gpu.broken
        gpu.clock += 1
        gpu.contexts.add(_stack()[-1])
        for array in inputs:
            if array._memory.device != _stack()[-1]:
                raise ValueError("the array is not on the current device")
            if array._memory.copy and not array._memory.copy.ordered:
                raise Race("a kernel used an upload without waiting for its event")
            array._memory.last_use = gpu.clock

    def wrapped(value):
        if not isinstance(value, np.ndarray | np.generic):
            return value
        value = np.asarray(value)
        for array in inputs:
            if value is array._data or np.may_share_memory(value, array._data):
                return ndarray(value, array._memory)
        if inputs and not value.size:
            return ndarray(value, inputs[0]._memory)
        memory = Memory(_stack()[-1], gpu.clock + 1)
        gpu.allocate(value.nbytes, memory)
        kernel()
        made.append(value.nbytes)
        return ndarray(value, memory)

    with np.errstate(all="ignore"):
        result = function(*_mapped(plain, arguments), **{k: plain(v) for k, v in keywords.items()})
    made, sizes = [], list({id(array._data): array._data.nbytes for array in inputs}.values())
    if result is None:  # it worked in place
        kernel()
        made.append(sizes[0])
    result = _mapped(wrapped, result)
    if function in SCATTERING and made:  # of its first operand, it touches the cells it is given
        gpu.moved += sum(sizes[1:]) + 2 * (sizes[-1] if result is None else sum(made))
    elif made and function is not np.empty:
        gpu.moved += sum(sizes) + sum(made)
    return result


TINY = np.finfo("float32").tiny
REDUCTIONS = {"sum", "max", "min", "mean", "any", "all", "norm", "count_nonzero", "nonzero"}
SCATTERING = (np.take, np.ndarray.__getitem__, np.ndarray.__setitem__)


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None

    def __init__(self, data, memory):
        self._data, self._memory = data, memory

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __array_function__(self, *arguments):
        """CuPy has this and `__array_ufunc__`, by which xarray knows to leave an array as it is."""
        return NotImplemented

    def __len__(self):
        return len(self._data)

    def __getitem__(self, key):
        key = key if isinstance(key, tuple) else (key,)
        key += () if any(item is ... for item in key) else (...,)
        gpu.reads += any(getattr(item, "dtype", None) == "bool" for item in key)
        return run(np.ndarray.__getitem__, self, key, host_operands=True)

    def __setitem__(self, key, values):
        run(np.ndarray.__setitem__, self, key, values)

    @property
    def device(self):
        return Device(self._memory.device)

    @noted("cupy.ndarray.get")
    def get(self):
        gpu.reads, gpu.downloaded = gpu.reads + 1, gpu.downloaded + self._data.nbytes
        return np.array(self._data)

    @noted("cupy.ndarray.set")
    def set(self, array, stream):
        if (array.shape, array.dtype) != (self.shape, self.dtype):
            raise TypeError("shapes and types must match")
        if stream.after < self._memory.last_use:
            raise Race("an upload overwrote memory that kernels may still use")
        for copy in stream.copies:
            copy.check()
        self._data[...] = array
        gpu.uploaded += array.nbytes
        gpu.copiers.add(threading.current_thread().name)
        self._memory.copy = Copy(array, array.tobytes(), array.dtype, gpu.clock)
        stream.copies = [*(c for c in stream.copies if not c.ended), self._memory.copy]
        gpu.uploads = [*gpu.uploads[-99:], (array.dtype, gpu.clock)]


KNOWN = (ndarray, np.ndarray, np.generic, type)


def _method(name):
    special = {
        "astype": _astype,
        "__matmul__": _matmul,
        "__rmatmul__": lambda right, left: _matmul(left, right),
    }
    method = getattr(np.ndarray, name)
    return special.get(name) or (_flushing(method) if name.startswith("__") else method)


def _forward(name):
    function = _method(name)
    return lambda *arguments, **keywords: run(function, *arguments, **keywords)


def _in_place(name):
    def change(array, other):
        flushed = _flushed(array)
        if (flushed := _flushed(getattr(flushed, name)(_flushed(other)))) is not array:
            array[...] = flushed

    def method(self, other):
        run(change, self, other)
        return self

    return method


for _name in ("shape", "ndim", "size", "dtype", "nbytes", "itemsize", "T", "mT", "real", "imag"):
    setattr(ndarray, _name, property(lambda self, n=_name: run(lambda a: getattr(a, n), self)))
for _name in ("shape", "ndim", "size", "dtype"):
    setattr(ndarray, _name, property(lambda self, n=_name: getattr(self._data, n)))
for _name in ("astype", "copy", "view", "reshape", "transpose"):
    setattr(ndarray, _name, noted(f"cupy.ndarray.{_name}")(_forward(_name)))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "pow", "mod", "matmul", "and", "or"):
    setattr(ndarray, f"__{_name}__", _forward(f"__{_name}__"))
    setattr(ndarray, f"__r{_name}__", _forward(f"__r{_name}__"))
    setattr(ndarray, f"__i{_name}__", _in_place(f"__i{_name}__"))
for _name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _forward(f"__{_name}__"))
for _kind in (bool, int, float, complex):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get()[()]))


def _function(name, function):
    if function is np.matmul:
        function = _matmul
    elif isinstance(function, np.ufunc) or name.rpartition(".")[2] in REDUCTIONS:
        function = _flushing(function)

    @noted(name)
    def call(*arguments, **keywords):
        if "device" in keywords:
            raise TypeError(f"{name}() got an unexpected keyword argument 'device'")
        if ".fft." in name:
            gpu.plans.add((name, arguments[0].shape))
        gpu.reads += name.endswith(".nonzero")  # the host must know its size
        return run(function, *arguments, **keywords)

    return call


def _upload(name, copy):
    @noted(f"cupy.{name}")
    def call(value, dtype=None, copy=copy):
        if isinstance(value, ndarray) or hasattr(value, "__cupy_get_ndarray__"):
            return run(np.array, value, dtype=dtype, copy=copy or None)
        array = run(lambda: np.array(value, dtype=dtype))
        gpu.uploaded, gpu.moved = gpu.uploaded + array.nbytes, gpu.moved - array.nbytes
        return array

    return call


def _solver(name):
    """A routine that returns rubbish, and no error, when it fails."""
    function = getattr(np.linalg, name)

    def solve(a, *others, **keywords):
        if others and others[0].ndim > 1 and a.shape[:-2] != others[0].shape[:-2]:
            raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
        loops = {"qr": True, "svd": max(a.shape[-2:]) > 32, "solve": a.shape[-1] > 256}
        gpu.solved.append((name, a.shape))
        if a.ndim > 2 and loops.get(name):
            gpu.looped.append(name)
        if name in ("eigh", "eigvalsh", "svd") and not np.isfinite(a).all():
            raise RuntimeError("CUSOLVER_STATUS_EXECUTION_FAILED")
        copies = _Owner()  # it works on copies of its operands
        gpu.allocate(sum(operand.nbytes for operand in (a, *others)), copies)
        if gpu.failing[name] > 0:
            gpu.failing[name] -= 1
        else:
            try:
                return function(a, *others, **keywords)
            except np.linalg.LinAlgError:
                pass
        identity = np.broadcast_to(np.eye(*a.shape[-2:], dtype=a.dtype), a.shape)
        return _mapped(np.ones_like, function(identity, *others, **keywords))

    return _function(f"cupy.linalg.{name}", solve)


def _add_at(target, rows, values):
    if target.dtype.kind == "c":
        raise TypeError("cupy.add.at only supports int32, float16, float32, float64, ...")
    np.add.at(target, rows % len(target), values)


def _pinned(shape, dtype):
    if shape[0] > gpu.pinnable:
        raise CUDARuntimeError("cudaErrorMemoryAllocation: out of memory")
    gpu.pinned.append(shape[0])
    return np.empty(shape, dtype)


def _module(name, source=None, **members):
    module = sys.modules[name] = types.ModuleType(name)
    module.__spec__, module.__path__ = importlib.machinery.ModuleSpec(name, None), []
    for key in getattr(source, "__all__", []):
        value = getattr(source, key) if key.isidentifier() and key[0] != "_" else sys
        if callable(value) and not isinstance(value, type):
            setattr(module, key, _function(f"{name}.{key}", value))
        elif not isinstance(value, types.ModuleType):
            setattr(module, key, value)
    vars(module).update(members)
    module.__all__ = [key for key in vars(module) if key[0] != "_"]
    return module


def install():
    def simple(name, **results):
        return {key: noted(f"{name}.{key}")(result) for key, result in results.items()}

    runtime = simple(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: 2,
        getDeviceProperties=lambda index: {"name": b"test double", "major": 0, "minor": 0},
        driverGetVersion=lambda: 0,
        runtimeGetVersion=lambda: 0,
    )
    cuda = _module(
        "cupy.cuda",
        Device=Device,
        Stream=Stream,
        Event=Event,
        device=_module("cupy.cuda.device", Device=Device),
        runtime=_module("cupy.cuda.runtime", **runtime),
        **simple("cupy.cuda", get_current_stream=lambda: COMPUTE),
    )
    routines = ("cholesky", "solve", "inv", "eigh", "eigvalsh", "qr", "svd")
    solvers = {name: _solver(name) for name in routines}
    pool = simple(
        "cupy.cuda.MemoryPool",
        free_bytes=lambda _=0: 0,
        used_bytes=lambda _=0: gpu.allocated,
        total_bytes=lambda _=0: gpu.allocated,
        get_limit=lambda _=0: gpu.limit,
        set_limit=lambda size: setattr(gpu, "limit", size),
        free_all_blocks=lambda _=0: None,
    )
    plans = simple("cupy.fft.config", get_plan_cache=lambda: gpu.plans)
    cupy = _module(
        "cupy",
        np,
        __version__="14.0.0",
        ndarray=ndarray,
        cuda=cuda,
        asarray=_upload("asarray", False),
        array=_upload("array", True),
        linalg=_module("cupy.linalg", np.linalg, **solvers),
        fft=_module("cupy.fft", np.fft, config=_module("cupy.fft.config", **plans)),
        **simple("cupy", get_default_memory_pool=lambda: types.SimpleNamespace(**pool)),
    )
    del cupy.unstack
    cupy.__all__.remove("unstack")
    cupy.add.at = _function("cupy.add.at", _add_at)
    transforms = {
        n: _function(f"cupyx.scipy.fft.{n}", getattr(scipy.fft, n)) for n in ("dct", "idct")
    }
    _module(
        "cupyx",
        scipy=_module("cupyx.scipy", fft=_module("cupyx.scipy.fft", **transforms)),
        **simple("cupyx", empty_pinned=_pinned),
    )
