import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tensorsketch as ts
from tests.support import error, low_rank

DATA = low_rank((40, 30, 20), 3, noise=0.01)


@pytest.fixture(autouse=True)
def _files():
    np.save("data.npy", DATA)
    ts.save("model.npz", ts.compress(DATA, rank=3))


def test_compress_info_expand(run, small_blocks):
    made = run("compress data.npy -o out.npz --tol 0.02 --json")
    assert (made.json["rank"], made.json["error_kind"], made.err) == ([3, 3, 3], "bound", "")
    assert run("info out.npz --json").json["error"] == made.json["error"]
    assert "3 x 3 x 3" in run("info out.npz").out
    run("expand out.npz -o back.npy")
    assert error(np.load("back.npy"), DATA) <= made.json["error"]


@pytest.mark.parametrize("select", ["3", "::-1,4,5:9", "...,-1", "1,2,3", "30:2:-3"])
def test_expand_a_part(run, small_blocks, select):
    run(f"expand model.npz -o part.npy --select {select}")
    expected = eval(f"dense[{select}]", {"dense": ts.load("model.npz").to_dense()})
    np.testing.assert_allclose(np.load("part.npy"), expected, atol=1e-12, strict=True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compress absent.npy -o old.npy --force --rank 2", "absent.npy"),
        ("compress data.npy -o old.npy --force", "give tol"),
        ("compress data.npy -o old.npy --force --rank two", "--rank takes integers"),
        ("compress data.npy -o old.npy --force --rank 2,2", "3 modes"),
        ("compress data.npy -o old.npy --force --tol 5", "between 0 and 1"),
        ("compress data.npy -o old.npy --force --rank 2 --device tpu", "unknown device"),
        ("compress data.npy -o old.npy --rank 2", "--force"),
        ("compress data.npy -o data.npy --force --rank 2", "is the input"),
        ("compress data.npy -o no/out.npz --rank 2", "does not exist"),
        ("compress old.npy -o new.npz --rank 2", "old.npy"),
        ("expand model.npz -o old.npy --force --select 40", "out of range"),
        ("expand model.npz -o old.npy --force --select a", "--select takes"),
        ("expand model.npz -o new.xyz", "cannot tell a format"),
        ("info data.npy", "not an archive"),
        ("info '\x1b[2J[bold].npz'", r"\x1b[2J[bold].npz"),
    ],
)
def test_bad_input_gives_one_message_and_harms_nothing(run, line, message):
    Path("old.npy").write_text("old")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    ended = run(line, status=2)
    assert message in ended.err
    assert (ended.out, ended.err.count("\n")) == ("", 1)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_missed_tolerance_is_a_warning(run):
    assert run("compress data.npy -o out.npz --tol 0.01 --rank 1").err.startswith(
        "warning: tol=0.01"
    )


def test_devices(run):
    assert run("devices --json").json["devices"][0]["device"] == "cpu"
    assert "numpy" in run("devices").out


@pytest.mark.thorough
def test_devices_check(run, monkeypatch):
    monkeypatch.setattr("tensorsketch._cli._check.SHAPE", (40, 40, 12))
    checks = run("devices --check --device cuda --json").json["checks"]
    assert len(checks) == 44
    monkeypatch.setattr(type(ts.backends.get_backend("cuda")), "bucket_sums", None)
    assert (
        "count sketch         float32     FAILS"
        in run("devices --check --device cuda", status=1).out
    )


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "tensorsketch",
        "compress",
        "data.npy",
        "-o",
        "o.npz",
        "--rank=2",
    ]
    environment = os.environ | {"TERM": "xterm", "TTY_INTERACTIVE": "1"}
    subprocess.run(command, stderr=theirs, stdout=subprocess.DEVNULL, env=environment, check=True)
    assert b"compressing" in os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)
