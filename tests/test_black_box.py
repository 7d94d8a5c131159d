import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import loky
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


@pytest.mark.parametrize(
    "method", [imis.Auto(), imis.IMIS(), imis.Opt(), imis.ShOpt()], ids=lambda m: type(m).__name__
)
def test_a_black_box_is_right_and_every_call_is_counted(method):
    calls = []
    result = imis.sample(closure(lambda: calls.append(None)), method)
    known.assert_conjugate(result)
    assert result.n_evaluations == len(calls)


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


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: 1 / 0, "ZeroDivisionError"),
        (lambda p: known.Y, "scalar"),
        (lambda p: None, "None"),
    ],
)
def test_a_broken_black_box_is_an_error(function, message):
    with pytest.raises(ValueError, match=message):
        imis.sample(known.black_box(function))


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_changes_nothing_and_nothing_forks(pool):
    forks = []
    os.register_at_fork(before=lambda: forks.append(None))
    with pool(2) as executor:
        known.assert_same(imis.sample(closure(), executor=executor), imis.sample(closure()))
    assert not forks


def test_an_ode_is_solved_by_workers_to_the_same_values():
    class Counting(loky.ProcessPoolExecutor):
        def submit(self, *task):
            tasks.append(task)
            return super().submit(*task)

    tasks, rates = [], np.geomspace(0.1, 1e6, 200)  # The fast ones go on to the stiff method.
    with Counting(2) as executor:
        found = imis.evaluate(known.decay(), {"rate": rates}, executor=executor)
        assert len(tasks) > 2
        known.assert_same(imis.sample(known.decay(), executor=executor), imis.sample(known.decay()))
        with pytest.raises(ValueError, match="native engine"):
            imis.evaluate(known.decay(engine="jax"), {"rate": rates}, executor=executor)
    assert found == pytest.approx(known.decay_log_likelihood(rates), abs=1e-3)


@pytest.mark.once
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    mark = tmp_path / "lost"

    def die_once(y=known.Y):
        def log_likelihood(p):
            if p["mu"] > 4 and not mark.exists():
                mark.touch()
                os._exit(1)
            return -0.5 * ((y - p["mu"]) ** 2 + np.log(2 * np.pi)).sum()

        return known.black_box(log_likelihood)

    method = imis.IMIS(n_initial=2000, batch_size=200)
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        result = imis.sample(die_once(), method, n_draws=1000, executor=client.get_executor())
    assert mark.exists() and not result.n_failed
    known.assert_same(result, imis.sample(closure(), method, n_draws=1000))


def test_a_task_lost_with_any_error_is_tried_again():
    class LosesTheFirst(ThreadPoolExecutor):
        lost = False

        def submit(self, *task):
            task, self.lost = task if self.lost else (int, "Dask raises ValueError"), True
            return super().submit(*task)

    with LosesTheFirst(1) as executor:
        known.assert_same(imis.sample(closure(), executor=executor), imis.sample(closure()))


def test_a_slow_function_gives_tasks_to_many_workers():
    sizes = []

    class Counting(ThreadPoolExecutor):
        def submit(self, call, function, points, vectorized):
            sizes.append(len(points["mu"]))
            return super().submit(call, function, points, vectorized)

    method = imis.IMIS(n_initial=200, batch_size=200, max_iterations=2)
    with Counting(50) as executor:
        imis.sample(closure(lambda: time.sleep(0.11)), method, executor=executor)
    assert max(sizes) == 1


def test_max_seconds_stops_a_slow_function_within_a_batch():
    result = imis.sample(closure(lambda: time.sleep(0.02)), max_seconds=1)
    assert not result.converged and result.n_evaluations < 1000
