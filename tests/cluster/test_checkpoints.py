import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import tensorsketch as ts
from tests.support import chunks, error, low_rank, real

DATA = low_rank((90, 30, 20), 12, noise=0.01, decay=0.7)
DATA[20:50:3, 4] = np.nan


class Crash(Exception):
    pass


def crash(source, **options):
    def progress(done, total):
        if done > 40:
            raise Crash

    with pytest.raises(Crash):
        ts.compress(source, checkpoint="state", checkpoint_every=0, progress=progress, **options)


@pytest.mark.parametrize(
    "method", ["incremental", "tucker-sketch", "two-sided", "frequent-directions"]
)
@pytest.mark.parametrize("kind", ["file", "array", "blocks"])
@pytest.mark.thorough
def test_a_run_resumes_where_it_was(small_blocks, method, kind):
    np.save("data.npy", DATA)
    source, reports = {"file": "data.npy", "array": DATA, "blocks": chunks(DATA, 11)}[kind], []
    options = {"tol": 0.1, "method": method}
    crash(source, **options)
    model = ts.compress(
        source, checkpoint="state", progress=lambda n, _: reports.append(n), **options
    )
    assert reports[0] > 45
    np.testing.assert_allclose(model, ts.compress(source, **options), atol=1e-10)
    assert os.listdir() == ["data.npy"]


@pytest.mark.parametrize("in_file", [True, False])
def test_a_checkpoint_of_something_else_is_refused_and_kept(small_blocks, run, in_file):
    np.save("data.npy", DATA)
    crash("data.npy" if in_file else DATA, tol=0.1)
    before = Path("state").read_bytes()
    assert run("info state --json").json["slices_done"] > 40
    np.save("data.npy", DATA + 1)
    for options, message in [({"tol": 0.2}, "tol=0.1, not 0.2"), ({"tol": 0.1}, "another input")]:
        with pytest.raises(ValueError, match=message):
            ts.compress("data.npy" if in_file else DATA + 1, checkpoint="state", **options)
    assert Path("state").read_bytes() == before
    with pytest.raises(ValueError, match="not an archive"):
        ts.compress(DATA, tol=0.1, checkpoint="data.npy")


COMMAND = """
import tensorsketch as ts, tensorsketch._cli
ts.backends.Backend.block_bytes = 1 << 15
tensorsketch._cli.main()
"""


@pytest.mark.slow
def test_the_command_survives_twenty_kills():
    """Each kill comes a random moment after a save begins, and every other one during it."""
    np.save("data.npy", np.tile(DATA, (15, 1, 1)))
    command = [sys.executable, "-c", COMMAND, "compress", "data.npy", "--tol=0.05"]
    subprocess.run([*command, "-o", "unbroken.npz"], check=True)
    command += ["-o", "out.npz", "--checkpoint=state", "--checkpoint-every=0"]
    rng, during_a_save = np.random.default_rng(0), 0
    for kill in range(20):
        old, process = set(Path().glob(".state*")), subprocess.Popen(command)
        for pause in (rng.uniform(0, 0.02), 0)[: 1 + kill % 2]:
            while not set(Path().glob(".state*")) - old:
                assert process.poll() is None
            time.sleep(pause)
        process.kill()
        assert process.wait() == -9
        during_a_save += any(Path().glob(".state*"))
    subprocess.run(command, check=True)
    assert during_a_save
    np.testing.assert_allclose(ts.load("out.npz"), ts.load("unbroken.npz"), atol=1e-10)
    assert sorted(os.listdir()) == ["data.npy", "out.npz", "unbroken.npz"]


def test_a_kill_after_the_output_was_written(run, monkeypatch):
    np.save("data.npy", DATA)
    line = "compress data.npy --tol 0.1 --checkpoint state --checkpoint-every 0 -o"
    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", lambda self, missing_ok=False: None)
        run(line, "out.npz")
    Path("other.npz").write_text("something else")
    assert "--force" in run(line, "other.npz", status=2).err
    run(line, "out.npz")
    assert not Path("state").exists()


@pytest.mark.slow
def test_a_tree_of_1000_merges_keeps_the_tolerance():
    data = np.ascontiguousarray(real("pines")[:50, :40].reshape(2000, 10, 20))
    parts = [
        ts.IncrementalTucker((None, 10, 20), tol=0.02).append(part) for part in chunks(data, 2)
    ]
    while len(parts) > 1:
        parts = [a.merge(b) for a, b in zip(parts[::2], parts[1::2], strict=False)] + parts[
            len(parts) // 2 * 2 :
        ]
    model = parts[0].recover()
    assert error(model, data) <= model.error <= 0.02
