"""The cache holds imisjax's own code, and touches nothing else."""

import os

import jax
import numpy as np
import pytest

from imisjax.evaluation import compiling, devices
from imisjax.tracing import cache
from tests import known


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    return tmp_path


def test_only_its_own_files_make_way_and_the_least_used_go_first(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    (theirs := folder / "thesis-cache").write_bytes(bytes(9000))
    for source in ("used", "idle"):
        cache.write(source, bytes(1000))
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    cache.read("used")
    cache.write("new", bytes(1000))
    assert [cache.read(source) for source in ("used", "idle")] == [bytes(1000), None]
    assert theirs.exists()


def test_an_entry_that_was_cut_off_is_not_used(folder):
    cache.write("source", b"machine code")
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert cache.read("source") is None


def test_a_folder_that_cannot_be_written_stops_nothing(folder, monkeypatch):
    (folder / "file").touch()
    monkeypatch.setattr(cache, "folder", lambda: folder / "file" / "cache")
    cache.write("source", b"machine code")
    assert cache.read("source") is None


@pytest.mark.parametrize(("choice", "name"), [("", "imisjax"), ("off", None), ("/a/b", "b")])
def test_where_it_goes(monkeypatch, choice, name):
    monkeypatch.setenv("IMISJAX_CACHE", choice)
    assert getattr(cache.folder.__wrapped__(), "name", None) == name


def test_programs_that_differ_only_in_a_large_constant_are_told_apart(folder):
    """Newer JAX leaves such a constant out of a program's text."""
    for table in np.arange(2000.0).reshape(2, -1):
        lowered = jax.jit(lambda x, table=table: x * table).lower(1.0)
        compiled = compiling.executable(lowered, "light", devices.default_place())
        np.testing.assert_array_equal(compiled(2.0), 2 * table)


TWO_PROGRAMS = """
import os, sys
import imisjax as imis, jax
from imisjax.evaluation import compiling
from tests import known

if sys.argv[1] == "again":
    compiling._compiled = None
print(imis.evaluate(known.conjugate(), {"mu": [0.5]})[0])
kept = os.listdir(os.environ["IMISJAX_CACHE"])
jax.jit(lambda x: jax.numpy.linalg.inv(x @ x.T + 1).sum())(jax.numpy.eye(9))
assert kept == os.listdir(os.environ["IMISJAX_CACHE"])
assert jax.config.jax_compilation_cache_dir is None
"""


def test_a_second_process_compiles_nothing_and_the_users_programs_are_not_kept(python, tmp_path):
    for turn in ("first", "again"):
        process = python("-c", TWO_PROGRAMS, turn, env={"IMISJAX_CACHE": str(tmp_path)})
        right = known.plain_log_likelihood({"mu": 0.5})
        assert float(known.output_of(process)) == pytest.approx(right)
