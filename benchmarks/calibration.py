"""Simulation-based calibration of Auto on logistic growth. python -m benchmarks.calibration

If the sampler is right, the rank of the truth among its draws is uniform over data sets that
were simulated from the prior. The data come from the closed form, and not from our solver.
"""

import argparse

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import imisjax as imis
from benchmarks.reporting import publish

TIMES = np.linspace(1, 12, 12)
LOG_PRIOR = {"rate": (-0.5, 0.4), "capacity": (3.0, 0.5), "noise": (-2.0, 0.4)}


def ranks(seed):
    rng = np.random.default_rng([seed, 1])
    truth = {name: rng.lognormal(*arguments) for name, arguments in LOG_PRIOR.items()}
    size = truth["capacity"] / (1 + (truth["capacity"] - 1) * np.exp(-truth["rate"] * TIMES))
    model = imis.ODEModel(
        prior={name: dist.LogNormal(*arguments) for name, arguments in LOG_PRIOR.items()},
        vector_field=lambda t, y, p: {"n": p["rate"] * y["n"] * (1 - y["n"] / p["capacity"])},
        initial_state=lambda p: {"n": 1.0},
        observe=lambda t, y, p: {"n": dist.LogNormal(jnp.log(y["n"]), p["noise"])},
        data={"time": TIMES, "n": size * rng.lognormal(0, truth["noise"], len(TIMES))},
        t0=0,
    )
    draws = imis.sample(model, n_draws=2000, seed=seed).draws
    return [(draws[name] < truth[name]).mean() for name in truth]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    found = np.array([ranks(seed) for seed in range(parser.parse_args().replicates)])
    rows = [
        {
            "parameter": name,
            "ranks in each fifth": " ".join(map(str, np.histogram(column, 5, (0, 1))[0])),
            "Kolmogorov-Smirnov p": f"{stats.kstest(column, 'uniform').pvalue:.2f}",
        }
        for name, column in zip(LOG_PRIOR, found.T, strict=True)
    ]
    publish(rows, "calibration")


if __name__ == "__main__":
    main()
