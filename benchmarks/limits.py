"""Where Auto stops working, as the dimension grows. python -m benchmarks.limits"""

import argparse

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import integrate, stats

import imisjax as imis
from benchmarks import problems
from benchmarks.invented import normal_mixture
from benchmarks.reporting import publish


def correlated(d):
    covariance = np.eye(d) + 0.01 * 0.9 ** abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return problems.far_gaussian(d), stats.multivariate_normal.logpdf(np.full(d, 5), cov=covariance)


def skewed(d):
    """Every coordinate is log-gamma, so the mismatch with a normal compounds."""
    one = integrate.quad(lambda x: np.exp(10 * x - np.exp(10 * x)) * stats.norm.pdf(x), -8, 1)[0]
    prior = {"x": dist.Normal(np.zeros(d), 1)}
    return imis.Model(prior, lambda p: (10 * p["x"] - jnp.exp(10 * p["x"])).sum()), d * np.log(one)


def curved(d):
    """Rosenbrock's ridge. It is a chain, so its evidence is a product of transfer matrices."""
    x, step = np.linspace(-5, 5, 2001, retstep=True)
    transfer = np.exp(-100 * (x[:, None] - x**2) ** 2 - (1 - x) ** 2) * step
    density = np.ones(len(x))
    for _ in range(d - 1):
        density = transfer @ density
    return problems.rosenbrock(d), np.log(density.sum() * step) - d * np.log(10)


def needle(d):
    """Most of the mass in a mode twelve times narrower than a decoy."""
    problem = normal_mixture([0.25, 0.75], [[-2] * d, [2.5] * d], [0.6, 0.05], prior_sd=3)
    return problem.model(), problem.reference()["log_evidence"]


STUDIES = {
    correlated: (2, 5, 10, 20, 50),
    skewed: (10, 20, 40),
    curved: (4, 10, 16),
    needle: (3, 4, 6),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--max-evaluations", type=int, default=300_000)
    options, rows = parser.parse_args(), []
    for study, dimensions in STUDIES.items():
        for d in dimensions:
            model, truth = study(d)
            results = [
                imis.sample(model, seed=seed, max_evaluations=options.max_evaluations)
                for seed in range(100, 100 + options.seeds)
            ]
            errors = np.array([abs(result.log_evidence - truth) for result in results])
            converged = np.array([result.converged for result in results])
            rows.append(
                {
                    "shape": study.__name__,
                    "dimension": d,
                    "converged": f"{converged.sum()}/{len(results)}",
                    "converged, yet off by over 0.5": (converged & (errors > 0.5)).sum(),
                    "largest error": f"{errors.max():.2f}",
                    "median calls": f"{np.median([r.n_evaluations for r in results]):,.0f}",
                    "median seconds": f"{np.median([r.seconds for r in results]):.1f}",
                }
            )
            print(rows[-1], flush=True)
    publish(rows, "limits")


if __name__ == "__main__":
    main()
