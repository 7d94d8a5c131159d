"""`optimize` and `profile_likelihood` on published problems. python -m benchmarks.best_fits"""

import argparse
import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import imisjax as imis
from benchmarks.engine import folder_of
from benchmarks.formats import at_nominal
from benchmarks.published import PROBLEMS, reference
from benchmarks.reporting import cpu_seconds, publish

REACHED = 0.5


def best_known(name, model):
    known = reference(name)
    return max(known.get("best", -np.inf), known.get("nominal", at_nominal(model)))


def reach(options):
    for name in options.problems or PROBLEMS.split():
        model = imis.from_petab(folder_of(name))
        best = best_known(name, model)
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            began = cpu_seconds()
            fit = imis.optimize(model, max_seconds=options.max_seconds, seed=seed)
            seconds = cpu_seconds() - began
            n_hits = int((fit.starts["log_likelihood"] > best - REACHED).sum())
            yield {
                "problem": name,
                "seed": seed,
                "less the best known": f"{fit.log_likelihood - best:+.2f}",
                "climbs": len(fit.starts),
                "that reached it": n_hits,
                "independent": fit.n_best * bool(n_hits),
                "seconds": f"{fit.seconds:.0f}",
                "CPU seconds": f"{seconds:.0f}",
            }


def ask_peer(options, tool, name, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{i}.json" for i in range(len(arguments))]
        for path, argument in zip(paths, arguments, strict=True):
            path.write_text(json.dumps(argument))
        script = Path(__file__).with_name("peers.py")
        command = [options.peer_python, script, tool, folder_of(name), *paths]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def fides(options):
    """Climbs that reach the best value, for each CPU second. Our own compiling counts."""
    for name in options.problems or ("Boehm", "Brannmark", "Crauste"):
        model = imis.from_petab(folder_of(name))
        theirs, floor = (
            ask_peer(options, "Fides", name, options.max_seconds),
            best_known(name, model) - REACHED,
        )
        began = cpu_seconds()
        starts = imis.optimize(
            model, max_seconds=options.max_seconds, seed=options.first_seed
        ).starts
        seconds, hits = cpu_seconds() - began, starts[starts["log_likelihood"] > floor]
        yield {
            "problem": name,
            "ours": f"{len(hits)} of {len(starts)} in {seconds:.0f} s",
            "independent": hits["descends_from"].nunique(),
            "pyPESTO": f"{sum(end > floor for end in theirs['ends'])} of {len(theirs['ends'])} "
            f"in {theirs['seconds']:.0f} s",
        }


def profiles(options):
    model = imis.from_petab(folder_of("Boehm"))
    fit, theirs = imis.optimize(model), ask_peer(options, "profiles", "Boehm")
    began = cpu_seconds()
    found = imis.profile_likelihood(model, fit)
    yield {
        "name": "CPU seconds",
        "ours": f"{cpu_seconds() - began:.1f}",
        "pyPESTO": f"{theirs['seconds']:.0f}",
    }
    for name, (_, low, high) in found.intervals.iterrows():
        yield {
            "name": name,
            "ours": f"{low:.4g} to {high:.4g}",
            "pyPESTO": "{:.4g} to {:.4g}".format(*theirs["intervals"][name]),
        }


def main():
    parts = {part.__name__: part for part in (reach, fides, profiles)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=["reach"])
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=100, help="lower ones guided the design")
    parser.add_argument("--max-seconds", type=float, default=120)
    parser.add_argument("--peer-python", help="of an environment with pypesto[amici,petab,fides]")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Only one start")
    for name in options.parts:
        publish(parts[name](options), f"best-fits-{name}")


if __name__ == "__main__":
    main()
