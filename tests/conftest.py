import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import Phase, settings

# Workers and child processes share one fresh cache, and leave the user's alone.
if "IMISJAX_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="imisjax-tests-")
    os.environ["IMISJAX_CACHE"] = _cache.name
os.environ["MPLBACKEND"] = "agg"

import imisjax  # noqa: E402, F401 - turns on 64-bit mode before any test imports JAX

ROOT = Path(__file__).parents[1]
# An example may compile a model, so a failure is reported as it was found, and not shrunk.
settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        absent = pytest.fail if os.environ.get("CI") else pytest.skip
        absent("the published data and reference answers are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def python():
    """Starts a fresh interpreter that can import `tests` and `benchmarks`."""

    def start(*arguments, env=(), cwd=ROOT):
        return subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": str(ROOT)} | dict(env),
            cwd=cwd,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    return start
