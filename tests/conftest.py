import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def greensboro():
    """The TMY3 file that pvlib ships."""
    return Path(find_spec("pvlib").origin).parent / "data" / "723170TYA.CSV"


@pytest.fixture
def command(tmp_path):
    """Run the command line in a process of its own, in the test's folder."""

    def run(*arguments, **options):
        line = [sys.executable, "-m", "dgsim", *map(str, arguments)]
        return subprocess.run(line, capture_output=True, text=True, cwd=tmp_path, timeout=200, **options)

    return run
