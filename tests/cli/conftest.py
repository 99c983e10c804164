import json
import shlex
from types import SimpleNamespace

import pytest

from tensorsketch._cli import main


@pytest.fixture
def run(capsys):
    """Run a command line in this process, and check its exit status."""

    def run(line, *more, status=0):
        with pytest.raises(SystemExit) as ended:
            main([*shlex.split(line), *map(str, more)])
        out, err = capsys.readouterr()
        assert ended.value.code == status, err
        return SimpleNamespace(out=out, err=err, json=json.loads(out) if out[:1] == "{" else None)

    return run
