"""Auto on published problems, with no settings. python -m benchmarks.published"""

import argparse
import json
import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import loky
import numpy as np

import imisjax as imis
from benchmarks import problems
from benchmarks.engine import folder_of
from benchmarks.formats import at_nominal
from benchmarks.reporting import cpu_seconds, publish
from benchmarks.tolls import native_clock

PROBLEMS = (
    "Perelson Boehm Bruno Rahman Blasi Liu Crauste Fiedler Okuonghae Oliveira Elowitz Borghans "
    "Weber Zheng Brannmark Fujita SalazarCavazos Isensee Smith"
)


def reference(name):
    return json.loads((problems.DATA / "petab" / "reference.json").read_text()).get(name, {})


def best_log_likelihood(model, result):
    """Among the modes and the draws."""
    points = {
        name: np.r_[[mode.location[name] for mode in result.modes], draws[:1000]]
        for name, draws in result.draws.items()
    }
    return imis.evaluate(model, points).max()


class Tally:
    """A process's seconds in native code, in a file that outlasts it."""

    def __init__(self, folder):
        self.total = np.memmap(Path(folder) / str(os.getpid()), float, "w+", shape=1)

    def append(self, seconds):
        self.total[0] += seconds


def tally_into(folder):
    native_clock(Tally(folder))


def native_seconds(folder):
    return sum(np.fromfile(path)[0] for path in Path(folder).iterdir())


def run(name, model, seed, options, tallies):
    known = reference(name)
    began = cpu_seconds()
    before = native_seconds(tallies)
    result = imis.sample(
        model,
        n_draws=options.n_draws,
        seed=seed,
        max_seconds=options.max_seconds,
        checkpoint=options.checkpoints and options.checkpoints / f"{name}-{seed}.npz",
    )
    seconds = cpu_seconds() - began
    native = (native_seconds(tallies) - before) / seconds
    faults = problems.faults(result, known) if "log_evidence" in known else None
    row = {
        "problem": name,
        "seed": seed,
        "converged": result.converged,
        "right": "" if faults is None else "; ".join(faults) or "yes",
        "log evidence": f"{result.log_evidence:.2f} ± {result.log_evidence_se:.3f}",
        "best − nominal": f"{best_log_likelihood(model, result) - at_nominal(model):.1f}",
        "modes": sum(mode.mass > 0.01 for mode in result.modes),
        "ESS": f"{result.ess:,.0f}",
        "calls": f"{result.n_evaluations:,}",
        "CPU seconds": f"{seconds:.0f}",
        "native": f"{native:.0%}",
        "seconds": f"{result.seconds:.0f}",
    }
    print(row, *result.warnings[:2] * (not result.converged), flush=True)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=PROBLEMS.split())
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=100, help="lower ones guided the design")
    parser.add_argument("--max-seconds", type=float, default=300)
    parser.add_argument("--n-draws", type=int, default=1000)
    parser.add_argument("--checkpoints", type=Path, help="a folder; the same command then resumes")
    options = parser.parse_args()
    warnings.simplefilter("ignore", imis.NotConvergedWarning)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    rows = []
    with tempfile.TemporaryDirectory() as tallies:
        tally_into(tallies)
        loky.ProcessPoolExecutor = partial(
            loky.ProcessPoolExecutor, initializer=tally_into, initargs=(tallies,)
        )
        for name in options.problems:
            model = imis.from_petab(folder_of(name))
            rows += [run(name, model, seed, options, tallies) for seed in seeds]
    publish(rows, "published")


if __name__ == "__main__":
    main()
