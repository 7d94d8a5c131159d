import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import loky
import numpy as np
import pytest

import imisjax as imis
from tests import known
from tests.models.test_black_box import closure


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
