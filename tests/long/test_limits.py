import numpy as np

import imisjax as imis
from benchmarks import problems
from imisjax.strategies import Gradient
from tests import known


def test_a_limit_that_is_not_reached_changes_no_verdict():
    spent = imis.sample(known.two_peaks()).n_evaluations
    result = imis.sample(known.two_peaks(), max_evaluations=int(1.3 * spent))
    assert result.converged and not any("cut short" in w for w in result.warnings)


def test_a_climb_that_a_limit_stops_comes_back_as_its_best_point():
    result = imis.sample(problems.rosenbrock(4), imis.Auto([Gradient()]), max_evaluations=2000)
    stopped = result.candidates.query("ended == 'interrupted'")
    starts = stopped[[f"start x[{i}]" for i in range(4)]].to_numpy()
    before = imis.evaluate(problems.rosenbrock(4), {"x": starts}) - 4 * np.log(10)
    assert len(stopped) and (stopped["log_posterior"] > before).all()
