import runpy
from importlib.util import find_spec
from pathlib import Path

import pytest

EXAMPLES = [
    "any_device",
    "climate",
    "clouds",
    "denoise",
    pytest.param(
        "digits", marks=pytest.mark.skipif(not find_spec("torch"), reason="needs PyTorch")
    ),
    "mending",
    "patterns",
    "removals",
    pytest.param("scenes", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.thorough
def test_an_example_runs_and_draws(name, capsys):
    runpy.run_module(f"examples.{name}")
    assert Path(f"{name}.png").stat().st_size > 5000
    assert capsys.readouterr().out
