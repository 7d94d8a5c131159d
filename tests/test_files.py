"""Saved results and checkpoints: nothing is lost."""

import dataclasses
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray

import imisjax as imis
from tests import known

STORED = Path(__file__).parent / "stored"


def test_a_result_comes_back_whole(tmp_path):
    names = ["a/b", "chain", " é", "draw_dim_0"]
    prior = {name: dist.Normal(np.zeros(2), 1) for name in names} | {"n": dist.Poisson(2.0)}
    result = imis.sample(
        imis.Model(prior, lambda p: -(p["a/b"] ** 2).sum()),
        imis.ShOpt(n_initial=500, n_starts=2),
        n_draws=50,
    )
    result.save(tmp_path / "fit.nc")
    loaded = imis.load(tmp_path / "fit.nc")
    for field in dataclasses.fields(result):
        before, after = getattr(result, field.name), getattr(loaded, field.name)
        if isinstance(before, pd.DataFrame):
            pd.testing.assert_frame_equal(before, after)
        elif field.name == "best":
            np.testing.assert_equal(vars(before), vars(after))
        elif field.name == "modes":
            np.testing.assert_equal([vars(m) for m in before], [vars(m) for m in after])
        else:
            np.testing.assert_equal(before, after)
    assert str(loaded) == str(result) and list(loaded.draws) == list(result.draws)


def test_arviz_and_xarray_open_a_result(tmp_path):
    import arviz

    result = imis.sample(known.conjugate())
    result.save(path := tmp_path / "fit.nc")
    for opened in (arviz.from_netcdf(path), xarray.open_datatree(path), result.to_arviz()):
        np.testing.assert_array_equal(opened.posterior["mu"][0], result.draws["mu"])
    assert arviz.summary(result.to_arviz(), kind="stats", round_to=6).loc[
        "mu", "mean"
    ] == pytest.approx(result.draws["mu"].mean(), abs=1e-5)


def test_a_cut_off_or_newer_result_is_refused(tmp_path):
    import h5py

    (cut := tmp_path / "cut.nc").write_bytes((STORED / "result-1.nc").read_bytes()[:5000])
    with pytest.raises(ValueError, match="cut.nc is cut off"):
        imis.load(cut)
    with h5py.File(newer := shutil.copy(STORED / "result-1.nc", tmp_path), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="version 99"):
        imis.load(newer)


def test_a_stored_fit_opens():
    fit = imis.load(STORED / "fit-4.nc")
    assert fit.point["mu"] == pytest.approx(known.Y.mean()) and len(fit.starts) == 4


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_result_of_each_format_opens(version):
    known.assert_conjugate(result := imis.load(STORED / f"result-{version}.nc"))
    np.testing.assert_equal(
        result.derived, {"twice": 2 * result.draws["mu"]} if version > 1 else {}
    )


@pytest.mark.parametrize(
    ("name", "method"), [("auto", imis.Auto()), ("opt", imis.Opt(n_initial=300, batch_size=100))]
)
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_checkpoint_of_each_format_resumes(tmp_path, name, method, version):
    path = shutil.copy(STORED / f"checkpoint-{version}-{name}.npz", tmp_path)
    calls = []
    model = known.black_box(lambda p: calls.append(p) or known.plain_log_likelihood(p))
    result = imis.sample(model, method, n_draws=500, checkpoint=path)
    known.assert_conjugate(result)
    assert len(calls) <= result.n_evaluations - 300  # The first stage is not run again.


def stopping_after(n_calls, stop):
    calls = iter(range(n_calls, -(10**9), -1))
    return known.black_box(lambda p: (next(calls) == 0 and stop()) or known.plain_log_likelihood(p))


def press_ctrl_c():
    raise KeyboardInterrupt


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
from tests.test_files import stopping_after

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


@pytest.mark.once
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


def test_an_unwritable_checkpoint_fails_before_any_call(tmp_path):
    with pytest.raises(OSError, match="cannot be written"):
        imis.sample(stopping_after(0, press_ctrl_c), checkpoint=tmp_path / "absent" / "run")


def test_a_checkpoint_of_format_1_resumes_in_its_own_map_of_a_bounded_prior(tmp_path):
    path = shutil.copy(STORED / "checkpoint-1-bounded.npz", tmp_path)
    model = known.decay(prior={"rate": dist.Uniform(0.1, 3)})
    result, rates = imis.sample(model, n_draws=500, checkpoint=path), np.linspace(0.1, 3, 9001)
    assert result.converged
    known.assert_evidence(result, np.log(np.exp(known.decay_log_likelihood(rates)).mean()))
