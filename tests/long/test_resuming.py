"""`optimize` keeps its work through Ctrl-C and limits, and a checkpoint knows its model."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import imisjax as imis
from imisjax.running import optimizing
from tests import known


def pressing_ctrl_c_at(step, patch):
    original = optimizing.best_fit.step

    def interrupted(objective, race, *more):
        if race.n_steps == step:
            raise KeyboardInterrupt
        return original(objective, race, *more)

    patch.setattr(optimizing.best_fit, "step", interrupted)


@pytest.mark.parametrize("build", [known.decay, known.black_box])
def test_a_search_that_ctrl_c_stopped_resumes_to_the_same_fit(build, tmp_path, monkeypatch):
    path = tmp_path / "search.npz"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        pressing_ctrl_c_at(2, patch)
        imis.optimize(build(), checkpoint=path)
    so_far, whole = imis.interrupted(), imis.optimize(build())
    assert imis.interrupted() is None
    assert not so_far.converged and 0 < len(so_far.starts) < len(whole.starts)
    pd.testing.assert_frame_equal(imis.optimize(build(), checkpoint=path).starts, whole.starts)

    with pytest.raises(ValueError, match="other method"):
        imis.sample(build(), checkpoint=path)


def test_a_search_is_not_resumed_for_another_likelihood(tmp_path):
    imis.optimize(known.conjugate(), n_starts=4, checkpoint=(path := tmp_path / "search.npz"))
    with pytest.raises(ValueError, match="likelihood differs"):
        imis.optimize(known.conjugate(known.Y + 0.1), n_starts=4, checkpoint=path)


def test_a_limit_that_leaves_no_room_is_named():
    with pytest.raises(ValueError, match="max_evaluations"):
        imis.optimize(known.decay(), max_evaluations=5)


def plain(p):
    return -0.5 * p["x"] ** 2


@pytest.mark.parametrize(
    "changed",
    [
        lambda p: jnp.where(p["x"] > -1, plain(p), -jnp.inf),
        lambda p: jnp.where(abs(p["x"] - 1.5) < 0.1, 0.0, plain(p)),
        lambda p: jnp.where(p["x"] > 6, 0.0, plain(p)),
    ],
    ids=["a constraint", "in the posterior", "in the prior's tail"],
)
@pytest.mark.parametrize("method", [imis.Auto(), imis.IMIS(batch_size=200)], ids=["Auto", "IMIS"])
def test_a_model_that_differs_anywhere_that_was_drawn_is_refused(changed, method, tmp_path):
    prior, call = {"x": dist.Normal(0, 3)}, {"n_draws": 200, "checkpoint": tmp_path / "run.npz"}
    first = imis.sample(imis.Model(prior, plain), method, **call)
    with pytest.raises(ValueError, match="another model"):
        imis.sample(imis.Model(prior, changed), method, **call)
    again = imis.sample(imis.Model(prior, plain), method, **call)
    np.testing.assert_equal(again.draws, first.draws)
