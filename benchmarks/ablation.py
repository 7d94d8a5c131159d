"""What each of Auto's mechanisms is worth. python -m benchmarks.ablation

Each is switched off in turn, on problems with known answers where it comes into play. A run counts
as right if it converges within the limit, and its log evidence is within 0.1.
"""

import argparse
import functools
import time
import warnings
from dataclasses import fields, replace

import numpy as np

import imisjax as imis
from benchmarks import limits, problems
from benchmarks.engine import folder_of
from benchmarks.invented import INVENTED
from benchmarks.published import reference
from benchmarks.reporting import publish
from imisjax.tuning import Tuning

IN_PLAY = {
    "scouts": "needle_unseen:4 scattered_unseen:4 scattered_unseen:8",
    "misfit_starts": "scattered_black_box:3 scattered_black_box:5",
    "scalings_first": "Fiedler",
    "centring": "funnel:4 funnel:14",
    "bend_check": "curved:4 curved:6 ring",
    "wall_check": "Perelson Boehm",
    "flow": "sums_of_rates:10 bent_sheet:4 curved:10",
    "whitening": "Fiedler",
    "frontier": "Fiedler Okuonghae",
    "twins": "sums_of_rates:4 sums_of_rates:10 Boehm",
    "exchange": "sums_of_rates:4 sums_of_rates:10 Boehm",
    "multiple_try": "skewed:40 sums_of_rates:4 Perelson",
    "rough_solver": "Boehm Liu",
    "crank-nicolson": "skewed:40 integer_ridge:3 Perelson",
    "hamiltonian": "skewed:40 two_skewed:40 sums_of_rates:4",
    "trajectories": "skewed:40 curved:10 sums_of_rates:10",
    "manifold": "Perelson Boehm Liu",
    "quantiles": "sums_of_rates:10 bent_sheet:4 curved:10",
}


def problem(name, seed):
    """A model and its log evidence."""
    if ":" in name:
        shape, dimension = name.split(":")
        return getattr(limits, shape)(int(dimension), seed)
    if known := (problems.standard() | INVENTED).get(name):
        return known.model(), known.reference()["log_evidence"]
    return imis.from_petab(folder_of(name)), reference(name)["log_evidence"]


def without(mechanism):
    if mechanism in {field.name for field in fields(Tuning)}:
        return replace(Tuning(), **{mechanism: False})
    return Tuning(idle_kernels=frozenset([mechanism]))


@functools.cache
def run(tuning, name, seed, max_seconds):
    """Whether it was right, whether it was converged and wrong, and its CPU seconds."""
    model, truth = problem(name, seed)
    method = type("Auto", (imis.Auto,), {"tuning": tuning})()
    imis.sample(model, method, seed=seed, max_seconds=3)  # Most of the compiling.
    began = time.process_time()
    result = imis.sample(model, method, n_draws=1000, seed=seed, max_seconds=max_seconds)
    seconds = time.process_time() - began
    error = result.log_evidence - truth
    print(f"  {name} {seed}: {seconds:.1f} s, off by {error:+.3f}, {result.converged}", flush=True)
    is_near = abs(error) < 0.1
    return result.converged and is_near, result.converged and not is_near, seconds


def row(mechanism, seeds, max_seconds):
    cases = [(name, seed, max_seconds) for name in IN_PLAY[mechanism].split() for seed in seeds]
    on = np.array([run(Tuning(), *case) for case in cases])
    off = np.array([run(without(mechanism), *case) for case in cases])
    return {
        "mechanism": mechanism.replace("_", " "),
        "runs": len(cases),
        "right with it": int(on[:, 0].sum()),
        "right without": int(off[:, 0].sum()),
        "converged and wrong without": int(off[:, 1].sum()),
        "time without / with": f"{np.exp(np.log(off[:, 2] / on[:, 2]).mean()):.2f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mechanisms", nargs="+", choices=IN_PLAY, default=list(IN_PLAY))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--max-seconds", type=float, default=60)
    options = parser.parse_args()
    warnings.simplefilter("ignore", imis.NotConvergedWarning)
    seeds = range(100, 100 + options.seeds)
    publish((row(name, seeds, options.max_seconds) for name in options.mechanisms), "ablation")


if __name__ == "__main__":
    main()
