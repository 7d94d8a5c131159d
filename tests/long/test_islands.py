"""Any number of islands, in any process, give the same right answer."""

import os
import signal

import loky
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import imisjax as imis
from benchmarks import limits
from imisjax.evaluation import crew
from imisjax.evaluation.target import Target
from tests import known

METHOD = imis.Auto(n_islands=3, n_chains=20)


def tempered(**options):
    return imis.sample(limits.sums_of_rates(4)[0], METHOD, n_draws=500, **options)


@pytest.fixture(scope="module")
def here():
    return tempered()


def test_three_islands_are_right_and_report_each_round(here, tmp_path):
    assert here.converged and here.n_chains == 60
    known.assert_evidence(here, limits.sums_of_rates(4)[1])
    rounds = here.history.dropna(subset="swap_rate")
    assert rounds[["swap_rate", "acceptance of differences"]].stack().between(0.01, 1).all()
    assert here.history["reason"].iloc[-1] == "the islands agree"
    here.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(imis.load(tmp_path / "fit.nc").history, here.history)


@pytest.mark.filterwarnings("error:The islands stay")
def test_a_cluster_that_loses_a_worker_gives_the_same_draws(here, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victims, plain = [min(client.run(os.getpid).values())], crew.Crew.map

        def killing(self, target, jobs):
            if len(jobs) == 3 and victims:
                os.kill(victims.pop(), signal.SIGKILL)
            return plain(self, target, jobs)

        monkeypatch.setattr(crew.Crew, "map", killing)
        known.assert_same(tempered(executor=client), here)
    assert not victims


def where_and_what(target):
    return os.getpid(), target.log_posterior(target.prior_sample[:8])


def test_a_long_run_moves_to_processes_of_its_own_and_a_short_one_does_not(monkeypatch):
    monkeypatch.setattr(crew.threads, "cores", lambda: 2)
    target, own = Target(known.decay()), crew.Crew()
    (process, values), _ = own.map(target, [where_and_what] * 2)
    assert process == os.getpid()
    own._seconds_lost = 60.0
    try:
        (process, again), _ = own.map(target, [where_and_what] * 2)
    finally:
        own.close()
    assert process != os.getpid() and target.budget.spent == 4 * 8
    np.testing.assert_array_equal(again, values)


def test_a_model_that_cannot_be_built_again_stays_here_and_optimize_goes_to_workers():
    centre = np.array([1.0])
    model = imis.Model({"x": dist.Normal(0, 3)}, lambda p: -((p["x"] - centre) ** 2).sum())
    alone = imis.optimize(model, n_starts=6, n_islands=3)
    with loky.ProcessPoolExecutor(1) as pool:
        sent = imis.optimize(model, n_starts=6, n_islands=3, executor=pool)
        centre[0] = 5.0
        with pytest.warns(UserWarning, match="stay in this process.*other values"):
            kept = imis.optimize(model, n_starts=6, n_islands=3, executor=pool)
    assert alone.point["x"] == pytest.approx(1, abs=1e-3) and alone.n_best > 2
    for fit in (sent, kept):
        pd.testing.assert_frame_equal(fit.starts, alone.starts)
