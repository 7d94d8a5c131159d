"""How Auto's islands use cores, and what wide rounds cost.

python -m benchmarks.islands scale --problems Crauste Okuonghae
python -m benchmarks.islands coordination --problems Boehm --n-islands 16
python -m benchmarks.islands width --problems Fiedler
"""

import argparse
import contextlib
import copy
import time
from dataclasses import replace
from unittest import mock

import loky
import numpy as np
from scipy import stats

import imisjax as imis
from benchmarks.device import builder
from benchmarks.reporting import publish
from imisjax.evaluation import crew
from imisjax.evaluation.budget import Budget
from imisjax.evaluation.executors import Workers
from imisjax.methods import advancing, islands
from imisjax.numerics import threads
from imisjax.running.setting import setting
from imisjax.sampling.kernels import Scene
from imisjax.sampling.tempering import run_round
from imisjax.solving.native import batches, sweeps


class Enough(Exception):
    pass


def rounds_of(model, n_rounds):
    """The target, and the jobs of a real run's first rounds, which can be run again anywhere."""
    kept, plain = [], crew.Crew.map

    def keeping(self, target, jobs):
        if jobs[0].func is advancing.advance:
            kept.append((target, copy.deepcopy(jobs)))
        if len(kept) == n_rounds:
            raise Enough
        return plain(self, target, jobs)

    with mock.patch.object(crew.Crew, "map", keeping), contextlib.suppress(Enough):
        imis.sample(model, n_draws=1000, seed=100)
    return kept[0][0], [jobs for _, jobs in kept]


def scale(model, options):
    """The same rounds on one core, on two threads and on two processes, after one to warm up."""
    target, (_, *rounds) = rounds_of(model, options.rounds + 1)

    def seconds(own):
        own.map(target, copy.deepcopy(rounds[-1]))
        began = time.perf_counter()
        for jobs in rounds:
            own.map(target, copy.deepcopy(jobs))
        return time.perf_counter() - began

    with setting(model, "", False, None):
        with threads.using(1):
            alone = seconds(crew.Crew())
        on_threads = seconds(crew.Crew())
        with loky.ProcessPoolExecutor(2) as pool:
            on_processes = seconds(crew.Crew(Workers(pool)))
    yield {
        "seconds on one core": f"{alone:.1f}",
        "speed on two threads": f"{alone / on_threads:.2f}",
        "speed on two processes": f"{alone / on_processes:.2f}",
    }


def coordination(model, options):
    """The CPU time of this process in whole rounds, beside that of the islands' jobs."""
    own, theirs, plain_temper, plain_run = [], [], islands.temper, Workers.run

    def run(self, call, tasks):
        answers = plain_run(self, call, tasks)
        theirs.append(sum(seconds for _, seconds in answers))
        return answers

    def temper(*arguments):
        began = time.process_time()
        state = plain_temper(*arguments)
        own.append((time.process_time() - began, theirs[-1]))
        if len(own) > options.rounds:
            raise Enough
        return state

    with (
        loky.ProcessPoolExecutor(2) as pool,
        mock.patch.object(Workers, "run", run),
        mock.patch.object(islands, "temper", temper),
        contextlib.suppress(Enough),
    ):
        imis.sample(model, imis.Auto(n_islands=options.n_islands), n_draws=1000, executor=pool)
    here, there = np.sum(own[1:], axis=0)
    yield {"islands": options.n_islands, "share of the CPU time": f"{here / (here + there):.1%}"}


def width(model, options):
    """A short round of a real island, with chains that start at its earlier draws.

    Solves and densities are left out of the sampler's own work. The ESS is that of the slowest
    coordinate, from how much of its start each chain has forgotten. Narrow rounds are repeated.
    """
    target, rounds = rounds_of(model, options.rounds)
    own = rounds[-1][0].keywords["island"]
    native = []
    rng = np.random.default_rng(0)

    def timing(method):
        def timed(*arguments):
            began = time.perf_counter()
            found = method(*arguments)
            native.append(time.perf_counter() - began)
            return found

        return timed

    def start_and_end(counted, n):
        rows = rng.integers(len(own.pool.x), size=own.ladder.x.shape[:1] + (n,))
        ladder = replace(own.ladder, x=own.pool.x[rows], log_posterior=own.pool.log_posterior[rows])
        scene = Scene(counted, own.reference, own.pool.x, rng)
        return ladder.x[-1], run_round(scene, ladder, 0.0, 8, np.ones(target.dimension))[0].x[-1]

    start_and_end(replace(target, budget=Budget()), 50)
    for n in (50, 500, 4096):
        counted = replace(target, budget=Budget())
        native.clear()
        with (
            setting(model, "", False, None),
            threads.using(1),
            mock.patch.object(batches.Job, "__call__", timing(batches.Job.__call__)),
            mock.patch.object(sweeps.Sweep, "__call__", timing(sweeps.Sweep.__call__)),
        ):
            began = time.perf_counter()
            pairs = np.hstack([start_and_end(counted, n) for _ in range(max(1000 // n, 1))])
            whole = time.perf_counter() - began
        kept = max(stats.spearmanr(*pair).statistic for pair in np.moveaxis(pairs, 2, 0))
        each = 1e6 / counted.budget.spent
        yield {
            "chains": n,
            "native µs for a point": f"{sum(native) * each:.1f}",
            "the sampler's own": f"{(whole - sum(native)) * each:.1f}",
            "ESS for a CPU second": f"{pairs.shape[1] * (1 - kept) / (1 + kept) / whole:.1f}",
        }


def main():
    studies = {study.__name__: study for study in (scale, coordination, width)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--problems", nargs="+", default=["Crauste"])
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--n-islands", type=int, default=16)
    options = parser.parse_args()
    rows = (
        {"problem": name} | row
        for name in options.problems
        for row in studies[options.study](builder(name)("auto"), options)
    )
    with mock.patch.object(crew, "_SECONDS_TO_START", (np.inf, np.inf)):
        publish(rows, f"islands-{options.study}")


if __name__ == "__main__":
    main()
