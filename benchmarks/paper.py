"""IMIS, IMIS-Opt and IMIS-ShOpt on the paper's four problems. python -m benchmarks.paper"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import imisjax as imis
from benchmarks import problems
from benchmarks.reporting import OUTPUT, publish
from imisjax.examples import EXAMPLES
from imisjax.strategies import NLS, Profiling, TwoStage

N_DRAWS = {"fhn-one": 10_000, "fhn-full": 10_000, "eyam": 10_000, "theta-ricker": 3000}


def methods(name):
    example = EXAMPLES[name]
    found = {label: example.method(label.lower()) for label in ("IMIS", "Opt", "ShOpt")}
    if name.startswith("fhn"):
        for strategy in (NLS(), TwoStage(), Profiling()):
            found[f"ShOpt, {strategy.name} alone"] = replace(found["ShOpt"], strategies=[strategy])
    return found


def shrunk(method):
    method = replace(method, n_initial=500, batch_size=200, max_iterations=4)
    return replace(method, n_starts=2) if isinstance(method, imis.Opt) else method


def row(name, label, results, reference):
    def median(measure):
        return f"{np.median([measure(result) for result in results]):,.0f}"

    right = [not problems.faults(result, reference) for result in results] if reference else []
    return {
        "problem": name,
        "method": label,
        "right": f"{sum(right)}/{len(right)}" if reference else "no reference",
        "log evidence": f"{np.median([result.log_evidence for result in results]):.2f}",
        "modes found": median(lambda result: len(result.modes)),
        "iterations": median(lambda result: len(result.history) - 1),
        "likelihood calls": median(lambda result: result.n_evaluations),
        "ESS": median(lambda result: result.ess),
        "seconds": median(lambda result: result.seconds),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="one seed and tiny settings")
    parser.add_argument("--problems", nargs="+", choices=list(N_DRAWS), default=list(N_DRAWS))
    parser.add_argument("--methods", nargs="+", help="such as Opt ShOpt; by default all")
    parser.add_argument("--data-dir", type=Path, default=problems.DATA)
    parser.add_argument("--out-dir", default=OUTPUT)
    options, rows, simulated = parser.parse_args(), [], []

    for name in options.problems:
        real = (path := options.data_dir / problems.FILES[name]).exists()
        simulated += [name] * (not real)
        model, reference = EXAMPLES[name].model(path if real else None), None
        if real and (options.data_dir / "reference.json").exists():
            reference = problems.standard(options.data_dir)[name].reference()
        for label, method in methods(name).items():
            if options.methods and label not in options.methods:
                continue
            if options.quick:
                results = [imis.sample(model, shrunk(method), n_draws=200)]
            else:
                seeds = range(options.seeds)
                results = [imis.sample(model, method, n_draws=N_DRAWS[name], seed=s) for s in seeds]
            rows.append(row(name, label, results, reference))
            print(rows[-1], file=sys.stderr)
    note = "Figures are medians over seeds."
    note += f" No real data for {', '.join(simulated)}: ran on simulated data." * bool(simulated)
    note += " A quick run, far below the paper's settings." * options.quick
    publish(rows, "paper", options.out_dir, note)


if __name__ == "__main__":
    main()
