"""Plain Python models on a user's workers."""

import pickle
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest

import imisjax as imis
from tests import known
from tests.models.test_black_box import closure


class Forgetful(Executor):
    """Three workers in turn, each with a memory of its own, and a count of what they are sent."""

    def __init__(self):
        self.memories, self.n_bytes = [{}, {}, {}], 0

    def submit(self, function, *arguments):
        self.memories.append(self.memories.pop(0))
        self.n_bytes += len(pickle.dumps(arguments))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("imisjax.evaluation.worker._kept", self.memories[0])
            (future := Future()).set_result(function(*arguments))
        return future


def test_a_large_function_reaches_each_worker_a_few_times_in_a_whole_run():
    table, pool = np.zeros(2**16), Forgetful()
    model = known.black_box(lambda p: table[0] + known.plain_log_likelihood(p))
    known.assert_conjugate(imis.sample(model, executor=pool))
    assert pool.n_bytes < 20 * table.nbytes


OWN_EXECUTOR = """
import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor

STATE, offset = {}, 0.0

def set_up():
    global late
    STATE["scale"], late = 3.0, 10.0

def log_likelihood(p):
    return STATE["scale"] * p["x"] + late + offset

class Own(Executor):
    def __init__(self, pool):
        self.submit = pool.submit

if __name__ == "__main__":
    import imisjax as imis, numpyro.distributions as dist
    offset = 100.0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), set_up) as pool:
        model = imis.BlackBoxModel({"x": dist.Normal()}, log_likelihood)
        print(*imis.evaluate(model, {"x": [2.0]}, executor=Own(pool)))
"""


def test_a_worker_sees_what_its_initializer_and_the_script_have_each_set(python, tmp_path):
    (tmp_path / "own.py").write_text(OWN_EXECUTOR)
    assert known.output_of(python(tmp_path / "own.py")).strip() == "116.0"


POOL = """
import os
from concurrent.futures import ProcessPoolExecutor
import imisjax as imis

TABLE = None

def load(value):
    global TABLE
    TABLE = value

def log_likelihood(p):
    if not os.path.exists(__file__ + ".died"):
        open(__file__ + ".died", "w").close()
        os._exit(1)
    return TABLE["height"] + p["a"]

if __name__ == "__main__":
    import numpyro.distributions as dist
    with ProcessPoolExecutor(1, initializer=load, initargs=({"height": 7.0},)) as pool:
        model = imis.BlackBoxModel({"a": dist.Normal()}, log_likelihood)
        print(*imis.evaluate(model, {"a": [1.0, 2.0]}, executor=pool))
"""


def test_a_pool_keeps_its_initializer_through_the_loss_of_a_worker(python, tmp_path):
    (tmp_path / "pool.py").write_text(POOL)
    assert known.output_of(python(tmp_path / "pool.py")).split() == ["8.0", "9.0"]


def test_a_task_lost_with_any_error_is_tried_again():
    class LosesTheFirst(ThreadPoolExecutor):
        lost = False

        def submit(self, *task):
            task, self.lost = task if self.lost else (int, "Dask raises ValueError"), True
            return super().submit(*task)

    with LosesTheFirst(1) as executor:
        known.assert_same(imis.sample(closure(), executor=executor), imis.sample(closure()))
