"""A run that is stopped in any way resumes to the same draws."""

import json
import signal

import numpy as np
import pytest

import imisjax as imis
from tests import known
from tests.running.test_checkpoints import press_ctrl_c, stopping_after


@pytest.mark.parametrize(
    "method", [imis.Auto(), imis.ShOpt(n_initial=1000, n_starts=2)], ids=["Auto", "ShOpt"]
)
@pytest.mark.parametrize("n_calls", [1100, 2200, 4500])
def test_ctrl_c_keeps_the_checkpoint_and_the_result_so_far(tmp_path, method, n_calls):
    with pytest.raises(KeyboardInterrupt):
        imis.sample(stopping_after(n_calls, press_ctrl_c), method, checkpoint=tmp_path / "run")
    assert not imis.interrupted().converged
    known.assert_evidence(imis.interrupted(), known.LOG_EVIDENCE)
    resumed = imis.sample(known.black_box(), method, checkpoint=tmp_path / "run")
    known.assert_same(resumed, imis.sample(known.black_box(), method))


KILLED = """
import os, signal, sys
import numpy as np
import imisjax as imis
from imisjax.running import checkpoint
from tests.running.test_checkpoints import stopping_after

def kill():
    os.kill(os.getpid(), signal.SIGKILL)

def half_write(file, write=np.savez, **arrays):
    if not os.path.exists(sys.argv[1]):
        return write(file, **arrays)
    file.write(b"PK")
    file.flush()
    kill()

checkpoint._COST = 1e9
if sys.argv[2] == "0":
    np.savez = half_write
imis.sample(stopping_after(int(sys.argv[2]) or 10**8, kill), checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize("n_calls", [1100, 5000, 0], ids=["searching", "drawing", "writing"])
def test_a_killed_run_resumes_to_the_same_draws(tmp_path, python, n_calls):
    known.output_of(python("-c", KILLED, tmp_path / "run", n_calls), -signal.SIGKILL)
    assert (tmp_path / "run").exists()
    resumed = imis.sample(known.black_box(), checkpoint=tmp_path / "run")
    known.assert_same(resumed, imis.sample(known.black_box()))


def test_a_run_cut_short_by_a_limit_resumes_to_the_same_draws(tmp_path):
    assert not imis.sample(
        known.two_peaks(), max_evaluations=9000, checkpoint=tmp_path / "run"
    ).converged
    known.assert_same(
        imis.sample(known.two_peaks(), checkpoint=tmp_path / "run"), imis.sample(known.two_peaks())
    )


def cut_off(path):
    path.write_bytes(path.read_bytes()[:-100])


def from_the_future(path):
    header = json.dumps({"imisjax_checkpoint_version": 99}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))


@pytest.mark.parametrize(
    ("damage", "call", "message"),
    [
        (None, {"seed": 1}, "other seed"),
        (None, {"method": imis.IMIS()}, "other method"),
        (None, {"model": lambda: known.conjugate(known.Y + [0, 0, 1e-3, 0, 0])}, "other data"),
        (None, {"model": lambda: known.conjugate(prior_sd=3.0)}, "another prior"),
        (None, {"model": known.two_peaks}, "other model parameters"),
        (cut_off, {}, "cut off"),
        (lambda path: path.write_text("my thesis"), {}, "not an imisjax checkpoint"),
        (from_the_future, {}, "version 99, newer"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_untouched(tmp_path, damage, call, message):
    imis.sample(known.conjugate(), n_draws=100, checkpoint=(path := tmp_path / "run.npz"))
    if damage:
        damage(path)
    before, call = path.read_bytes(), call | {"model": call.get("model", known.conjugate)()}
    with pytest.raises(ValueError, match=f"run.npz.*{message}"):
        imis.sample(**call, n_draws=100, checkpoint=path)
    assert path.read_bytes() == before
