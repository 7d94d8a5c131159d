"""Michaelis-Menten with a tiny K: the substrate falls in a line, and a step can pass zero."""

import numpy as np
import pytest
from scipy import stats

import imisjax as imis
from tests.diagnostics.test_solver import SEEN, saturated, substrate


def test_a_step_over_the_pole_of_a_saturated_rate_does_not_cut_the_posterior():
    middles = (np.arange(400) + 0.5) / 400
    paths = substrate((0.1 + 0.9 * middles)[:, None, None], 10 ** (11 * middles - 9)[:, None])
    truth = np.log(stats.norm.pdf(SEEN, paths, 0.05).prod(-1).mean())
    result = imis.sample(saturated(1e-9), n_draws=1000)
    assert result.converged
    assert result.log_evidence == pytest.approx(truth, abs=0.05)
