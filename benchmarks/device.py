"""Whether the engines agree on this machine's accelerator, and from what batch it is quicker.

python -m benchmarks.device
"""

import argparse
import os
import time

import jax
import numpy as np

import imisjax as imis
from benchmarks.reporting import publish
from imisjax.evaluation.target import Target
from imisjax.examples import EXAMPLES

MODELS = ("fhn-one", "fhn-full", "eyam", "theta-ricker")
AGREEMENT = 1e-3
"""In log likelihood, relative to its size where that is above 1. Solves have rtol=1e-6."""


def timed(target, x, device_batch):
    os.environ["IMISJAX_DEVICE_BATCH"] = device_batch
    values, times = target.log_posterior(x), []
    for _ in range(3):
        began = time.perf_counter()
        target.log_posterior(x)
        times.append(time.perf_counter() - began)
    return values, min(times)


def compare(name, model, sizes):
    target, row, crossover, worst = Target(model), {"model": name}, None, 0.0
    for n in sizes:
        x = target.draw_prior(np.random.default_rng(n), n)
        (ours, on_cpu), (theirs, on_device) = (timed(target, x, batch) for batch in ("inf", "1"))
        both = np.isfinite(ours) & np.isfinite(theirs)
        gaps = abs(ours[both] - theirs[both]) / np.maximum(abs(ours[both]), 1)
        worst = max(worst, np.quantile(gaps, 0.99) if both.any() else np.inf)
        row[f"CPU / device at {n:,}"] = f"{on_cpu / on_device:.2f}"
        crossover = (crossover or n) if on_device < on_cpu else None
    agrees = "yes" if worst < AGREEMENT else "NO"
    return row | {"agree at 99% of points": f"{agrees}, to {worst:.0e}", "crossover": crossover}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=MODELS, help="examples, or PEtab files")
    parser.add_argument("--sizes", nargs="+", type=int, default=[4**k for k in range(3, 9)])
    options = parser.parse_args()
    if jax.default_backend() == "cpu":
        raise SystemExit('JAX sees no accelerator here. For CUDA, run: pip install ".[cuda]"')
    models = {
        k: EXAMPLES[k].model() if k in EXAMPLES else imis.from_petab(k) for k in options.models
    }
    rows = [compare(name, model, options.sizes) for name, model in models.items()]
    publish(rows, "device")
    for row in rows:
        print(f"For {row['model']}, set IMISJAX_DEVICE_BATCH={row['crossover'] or 'inf'}")


if __name__ == "__main__":
    main()
