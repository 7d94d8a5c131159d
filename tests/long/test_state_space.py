"""The particle filter and its random numbers, against Kalman's filter and SciPy."""

import numpy as np
import numpyro.distributions as dist
import pytest

import imisjax as imis
from benchmarks.state_spaces import by_quadrature, kalman, linear_normal
from tests import known
from tests.models.state_space.test_filter import Y


def test_the_evidence_paths_and_forecasts_are_kalmans(tmp_path):
    model, path = linear_normal(Y), tmp_path / "run.npz"
    result = imis.sample(model, n_draws=2000, checkpoint=path)
    evidence, means, sds = by_quadrature(np.r_[Y, np.nan, np.nan])
    assert result.converged
    known.assert_evidence(result, evidence)
    paths = imis.predict(model, result, np.arange(1, 23)).states["x"]
    assert (abs(paths.mean(0) - means) < 0.12 * sds).all() and (
        abs(paths.std(0) / sds - 1) < 0.1
    ).all()
    known.assert_same(result, imis.sample(model, n_draws=2000, checkpoint=path))
    by_experiment = result.to_arviz(model).log_likelihood["experiment"][0, :, 0].to_numpy()
    assert abs(np.median(by_experiment - kalman(Y, result.draws["a"], result.draws["b"])[0])) < 1


def test_a_collapse_names_its_row():
    result = imis.sample(linear_normal(np.where(np.arange(20) == 11, 14, Y)))
    assert (
        not result.converged and "collapses at row 12 of the data (time 12)" in result.warnings[0]
    )


def test_a_row_that_no_particle_allows_is_named():
    model = imis.StateSpaceModel(
        {"chance": dist.Beta(2, 2)},
        lambda key, p: {"n": 5},
        lambda key, t, y, p, dt: {"n": y["n"] - 1},
        lambda t, y, p: {"seen": dist.Binomial(y["n"], p["chance"])},
        {"time": [0, 1, 2], "seen": [3, 4, 4]},
        n_particles=4,
    )
    with pytest.raises(ValueError, match="collapses at row 3"):
        imis.sample(model)
