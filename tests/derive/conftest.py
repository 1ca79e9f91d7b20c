import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def outputs_by_hash_seed():
    """The distinct outputs of a script, which may import the tests' modules, under two hash seeds."""

    def run(script):
        return {
            subprocess.check_output(
                [sys.executable, "-X", "utf8", "-c", script],
                cwd=Path(__file__).parents[1],
                env=os.environ | {"PYTHONHASHSEED": seed},
            )
            for seed in "12"
        }

    return run
