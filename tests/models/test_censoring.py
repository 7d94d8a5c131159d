import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import imisjax as imis
from tests import known


@pytest.mark.parametrize(
    ("ours", "scipys", "low", "high"),
    [
        (dist.Normal(1, 0.1), stats.norm(1, 0.1), -9.0, 9.0),
        (dist.LogNormal(0, 0.1), stats.lognorm(0.1), 0.01, 9.0),
        (dist.Laplace(0, 0.1), stats.laplace(0, 0.1), -9.0, 9.0),
        (dist.Weibull(2.0, 3.0), stats.weibull_min(3, scale=2), 1e-9, 9.0),
        (dist.Gamma(2.0, 9.0), stats.gamma(2, scale=1 / 9), 1e-9, 9.0),
        (dist.Poisson(3.0), stats.poisson(3), 0, 50),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_censored_reading_costs_its_whole_tail(ours, scipys, low, high):
    def log_likelihood(p):
        below = dist.LeftCensoredDistribution(ours, True).log_prob(low)
        return p["w"] * below + dist.RightCensoredDistribution(ours, 1).log_prob(high)

    found = imis.evaluate(imis.Model({"w": dist.Normal()}, log_likelihood), {"w": [0.0, 1.0]})
    assert found == pytest.approx(scipys.logsf(high) + np.array([0, scipys.logcdf(low)]))


def test_an_interval_far_out_and_flags_that_are_empty_or_unknown():
    def model(flags):
        def observe(t, y, p):
            return {"x": dist.IntervalCensoredDistribution(dist.Normal(0, 1), False, p["open"])}

        data = {"time": [0, 1], "x": [[20, 21], [1e-9, 2e-9]], "open": flags}
        return known.decay(data, observe=observe, by_row=["open"])

    right = stats.norm.logsf(20) + np.log(1e-9 * stats.norm.pdf(0))
    assert imis.evaluate(model([0, 0]), {"rate": [1.0]})[0] == pytest.approx(right, abs=1e-5)
    with pytest.raises(ValueError, match='flag "open" holds 2'):
        model([1, 2])
