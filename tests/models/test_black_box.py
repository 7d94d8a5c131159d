import time

import numpy as np
import pytest
from scipy import stats

import imisjax as imis
from benchmarks.black_box import log_likelihood_for
from imisjax.examples import EXAMPLES, lynx_hare
from tests import known


def closure(on_call=lambda: None):
    y = known.Y.copy()
    return known.black_box(
        lambda p: on_call() or -0.5 * ((y - p["mu"]) ** 2 + np.log(2 * np.pi)).sum()
    )


def test_a_black_box_on_scipys_solver_agrees_with_the_ode_model():
    example = EXAMPLES["lynx-hare"]
    table = imis.read_table(example.simulated_data)
    model = imis.BlackBoxModel(lynx_hare.prior(), log_likelihood_for(table))
    values = np.outer([0.55, 0.028, 0.8, 0.024, 34, 6, 0.25, 0.25], [1, 1.1])
    points = dict(zip(lynx_hare.prior(), values, strict=True))
    np.testing.assert_allclose(
        imis.evaluate(model, points), imis.evaluate(example.model(), points), rtol=1e-4
    )


def fragile(p):
    if np.any(p["mu"] > 1.5):
        raise RuntimeError("too warm")
    return -0.5 * ((known.Y - np.asarray(p["mu"])[..., None]) ** 2 + np.log(2 * np.pi)).sum(-1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_exception_is_zero_weight_counted_and_kept(vectorized):
    result = imis.sample(known.black_box(fragile, vectorized=vectorized))
    kept = stats.norm.logcdf(1.5, known.MEAN, known.VARIANCE**0.5)
    known.assert_evidence(result, known.LOG_EVIDENCE + kept)
    assert result.n_failed and "in fragile" in result.first_traceback
    assert any("near the posterior" in text and "too warm" in text for text in result.warnings)


def test_a_noisy_black_box_targets_its_expectation():
    rng = np.random.default_rng(0)
    result = imis.sample(
        known.black_box(lambda p: known.plain_log_likelihood(p) + rng.normal(-0.125, 0.5))
    )
    known.assert_conjugate(result)
    assert len(result.modes) == 1


def test_max_seconds_stops_a_slow_function_within_a_batch():
    result = imis.sample(closure(lambda: time.sleep(0.02)), max_seconds=1)
    assert not result.converged and result.n_evaluations < 1000
