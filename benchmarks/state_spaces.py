"""State-space models: their answers, error bars and cost. python -m benchmarks.state_spaces"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from scipy import stats
from scipy.special import logsumexp

import imisjax as imis
from benchmarks import problems
from benchmarks.reporting import in_a_process, publish

NOISE, SHOCK = 0.5, 0.6


def linear_normal(y, **options):
    """x(t + 1) = a x(t) + b + a shock, seen with noise at times 1, 2, ..."""
    return imis.StateSpaceModel(
        prior={"a": dist.Uniform(-1, 1), "b": dist.Normal(0, 1)},
        initial_state=lambda key, p: {"x": imis.random.normal(key)},
        step=lambda key, t, y, p, dt: {
            "x": p["a"] * y["x"] + p["b"] + SHOCK * imis.random.normal(key)
        },
        observe=lambda t, y, p: {"y": dist.Normal(y["x"], NOISE)},
        data={"time": np.arange(1, len(y) + 1), "y": y},
        t0=0,
        **options,
    )


def series(n, rng):
    x, path = rng.normal(), []
    for _ in range(n):
        path.append(x := 0.7 * x + 0.3 + SHOCK * rng.normal())
    return np.array(path) + NOISE * rng.normal(size=n)


def kalman(y, a, b):
    """The log likelihood, and the smoother's means and variances. NaN in `y` is a gap."""
    mean, variance, total, steps = 0 * a, 1 + 0 * a, 0.0, []
    for value in y:
        ahead = mean, variance = a * mean + b, a * a * variance + SHOCK**2
        if not np.isnan(value):
            total = total + stats.norm.logpdf(value, mean, np.sqrt(variance + NOISE**2))
            gain = variance / (variance + NOISE**2)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        steps.append((mean, variance, *ahead))
    smoothed = [steps[-1][:2]]
    for (mean, variance, *_), (*_, ahead, spread) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        gain, later = a * variance / spread, smoothed[-1]
        smoothed.append(
            (mean + gain * (later[0] - ahead), variance + gain**2 * (later[1] - spread))
        )
    return total, *np.array(smoothed[::-1]).swapaxes(0, 1)


def by_quadrature(y):
    """The log evidence, and the hidden states' posterior means and sds."""
    a, b = (
        axis.ravel() for axis in np.meshgrid(np.arange(-0.995, 1, 0.01), np.arange(-4, 4, 0.02))
    )
    log_likelihood, means, variances = kalman(y, a, b)
    logs = log_likelihood + stats.norm.logpdf(b) + np.log(0.01 * 0.02 / 2)
    weights = np.exp(logs - logsumexp(logs))
    return (
        logsumexp(logs),
        means @ weights,
        np.sqrt((variances + means**2) @ weights - (means @ weights) ** 2),
    )


def answers(options):
    builders = {"theta-ricker-exact": problems.theta_ricker_exact, "consett": problems.consett}
    known = json.loads((problems.DATA / "reference.json").read_text())
    for name, build in builders.items():
        model = build()
        for seed in range(100, 100 + options.seeds):
            result = imis.sample(model, seed=seed, n_draws=options.n_draws)
            yield {
                "problem": name,
                "seed": seed,
                "right": "; ".join(problems.faults(result, known[name])) or "yes",
                "log evidence": f"{result.log_evidence:.3f} ± {result.log_evidence_se:.3f}",
                "reference": known[name]["log_evidence"],
                "seconds": f"{result.seconds:.0f}",
            }


def error_bars(options):
    errors, n_converged = [], 0
    for seed in range(options.runs):
        y = series(25, np.random.default_rng(seed))
        result = imis.sample(linear_normal(y), seed=seed, n_draws=1000)
        errors.append((result.log_evidence - by_quadrature(y)[0], result.log_evidence_se))
        n_converged += result.converged
    error, se = np.array(errors).T
    yield {
        "runs": len(errors),
        "converged": n_converged,
        "within two standard errors": (abs(error) < 2 * se).sum(),
        "largest error": f"{abs(error).max():.3f}",
    }


def step_cost(options):
    """CPU nanoseconds for one particle's step, with the weighing and resampling that go with it."""
    point, n = {"beta": 23.8, "gamma": 0.83, "eta": 0.057, "rho": 0.39}, 1024
    points, model = {k: np.full(32, v) for k, v in point.items()}, problems.consett(n)
    imis.evaluate(model, points)
    began = time.process_time()
    estimates = imis.evaluate(model, points)
    each = (time.process_time() - began) / estimates.size / n / 294
    yield {
        "tool": "imisjax",
        "nanoseconds": f"{1e9 * each:.0f}",
        "log likelihood": f"{estimates.mean():.1f}",
    }
    if options.peer_python:
        data = problems.DATA / "state_space" / "consett_1948.csv"
        found = in_a_process(
            Path(__file__).with_name("pomp_peer.py"), data, program=[options.peer_python]
        )[0]
        yield {
            "tool": "pypomp",
            "nanoseconds": f"{1e9 * found['each']:.0f}",
            "log likelihood": f"{found['mean']:.1f}",
        }


def particle_mcmc(options):
    """With our filter, started from our draws, and with their covariance for its random walk."""
    from imisjax.evaluation.target import Target
    from imisjax.numerics.keys import new_seeds

    began, result = time.process_time(), imis.sample(problems.consett(), seed=100)
    yield {
        "method": "Auto",
        "CPU ms for an effective draw": f"{1e3 * (time.process_time() - began) / result.ess:.0f}",
    }
    # A variance near 1 suits it too. Its chains run side by side, which fills the filter's blocks.
    target, rng = Target(problems.consett(result.settings["n_particles"])), np.random.default_rng(0)
    draws = target.from_points(result.draws)
    root, x = 2.562 / np.sqrt(draws.shape[1]) * np.linalg.cholesky(np.cov(draws.T)), draws[:64]
    height, path, began = target.log_posterior(x, new_seeds(rng, len(x))), [], time.process_time()
    for _ in range(options.steps):
        trial = x + rng.standard_normal(x.shape) @ root.T
        new = target.log_posterior(trial, new_seeds(rng, len(x)))
        taken = -rng.standard_exponential(len(x)) < new - height
        x, height = np.where(taken[:, None], trial, x), np.where(taken, new, height)
        path.append(x)
    each = (time.process_time() - began) / effective_sample_size(np.swapaxes(path, 0, 1)).min()
    yield {
        "method": "particle MCMC, tuned for free",
        "CPU ms for an effective draw": f"{1e3 * each:.0f}",
    }


def main():
    parts = {part.__name__: part for part in (answers, error_bars, step_cost, particle_mcmc)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=["answers"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--n-draws", type=int, default=4000)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--peer-python", help="of an environment with pypomp")
    options = parser.parse_args()
    for name in options.parts:
        publish(parts[name](options), f"state-spaces-{name}")


if __name__ == "__main__":
    main()
