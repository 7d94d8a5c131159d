"""The coordinates of the manifold kernel, against finite differences."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from imisjax.sampling.straightening import Straightening

STRAIGHTENING = Straightening(np.array([True, False]))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(-20, 20))
def test_the_map_comes_back_far_into_each_tail_and_has_the_slopes_that_it_states(score):
    x = np.full((1, 2), score)
    u = STRAIGHTENING.straight(x)
    np.testing.assert_allclose(STRAIGHTENING.scores(u), x, atol=1e-9)
    assert u[0, 1] == score

    around = u + np.array([[-1e-5], [1e-5]])
    scores = STRAIGHTENING.scores(around)
    log_slopes = np.log(STRAIGHTENING.slopes(around, scores)[0])
    differences = [np.diff(own, axis=0) / 2e-5 for own in (scores, log_slopes)]
    np.testing.assert_allclose(STRAIGHTENING.slopes(u, x), differences, rtol=1e-5, atol=1e-6)


def test_even_steps_of_a_uniform_parameter_are_even_away_from_its_walls():
    scores = stats.norm.ppf(np.linspace(0.25, 0.75, 11))
    steps = np.diff(STRAIGHTENING.straight(np.column_stack([scores, scores])), axis=0)
    assert np.ptp(steps[:, 0]) / steps[:, 0].mean() < 0.01 < 0.1 < np.ptp(steps[:, 1]) / steps[0, 1]
