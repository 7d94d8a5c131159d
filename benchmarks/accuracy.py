"""Is Auto right, honest about its error, and thrifty? python -m benchmarks.accuracy"""

import argparse
import sys
from pathlib import Path

import pandas as pd

import imisjax as imis
from benchmarks import problems
from benchmarks.invented import INVENTED
from benchmarks.reporting import OUTPUT, publish


def runs(name, problem, seeds):
    model, reference = problem.model(), problem.reference()
    for seed in seeds:
        result = imis.sample(model, n_draws=10_000, seed=seed)
        faults = problems.faults(result, reference)
        print(name, seed, f"{result.seconds:.1f} s", faults or "right", file=sys.stderr)
        yield {
            "problem": name,
            "seed": seed,
            "right": not faults,
            "silently wrong": problems.silently_wrong(result, reference),
            "error": result.log_evidence - reference["log_evidence"],
            "se": result.log_evidence_se,
            "calls": result.n_evaluations / result.ess,
        }


def summary(name, group):
    in_se, calls = abs(group["error"]) / group["se"], group["calls"]
    return {
        "problem": name,
        "right": f"{group['right'].sum()}/{len(group)}",
        "silently wrong": group["silently wrong"].sum(),
        "largest error in log evidence": f"{abs(group['error']).max():.3f}",
        "within 2 se": f"{(in_se < 2).mean():.0%}",
        "median error / se": f"{in_se.median():.2f}",
        "calls per effective draw: median (most)": f"{calls.median():.1f} ({calls.max():.1f})",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100, help="lower ones guided the design")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--data-dir", default=problems.DATA)
    parser.add_argument("--out-dir", default=OUTPUT)
    options = parser.parse_args()

    known = dict(INVENTED)
    if (Path(options.data_dir) / "reference.json").exists():
        known = problems.standard(options.data_dir) | known
    else:
        print(f"No reference.json in {options.data_dir}: running our own problems alone.")
    if unknown := set(options.problems or ()) - set(known):
        parser.error(f"unknown problems {sorted(unknown)}; choose from {list(known)}")
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    table = pd.DataFrame(run for n in options.problems or known for run in runs(n, known[n], seeds))

    rows = [summary(name, group) for name, group in table.groupby("problem", sort=False)]
    if len(exact := table[table["problem"].isin(problems.EXACT)]):
        rows.append(summary("pooled, exact references", exact))
    publish(rows, "accuracy", options.out_dir)
    table.to_csv(Path(options.out_dir) / "accuracy-runs.csv", index=False)


if __name__ == "__main__":
    main()
