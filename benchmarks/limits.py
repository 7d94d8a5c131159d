"""Where Auto stops working, as the dimension grows. python -m benchmarks.limits"""

import argparse
import re

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import integrate, special, stats

import imisjax as imis
from benchmarks import problems
from benchmarks.reporting import publish

WARNED = re.compile("differ greatly in width|funnel's neck")


def correlated(d, seed=None):
    covariance = np.eye(d) + 0.01 * 0.9 ** abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return problems.far_gaussian(d), stats.multivariate_normal.logpdf(np.full(d, 5), cov=covariance)


def skewed(d, seed=None):
    """Every coordinate is log-gamma, so the mismatch with a normal compounds."""
    one = integrate.quad(lambda x: np.exp(10 * x - np.exp(10 * x)) * stats.norm.pdf(x), -8, 1)[0]
    prior = {"x": dist.Normal(np.zeros(d), 1)}
    return imis.Model(prior, lambda p: (10 * p["x"] - jnp.exp(10 * p["x"])).sum()), d * np.log(one)


def skewed_rotated(d, seed=None):
    """The same along axes turned at random, so that no coordinate shows its skew."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]

    def log_likelihood(p):
        z = 10 * axes @ p["x"]
        return (z - jnp.exp(z)).sum()

    return imis.Model({"x": dist.Normal(np.zeros(d), 1)}, log_likelihood), skewed(d)[1]


def curved(d, seed=None):
    """Rosenbrock's ridge. It is a chain, so its evidence is a product of transfer matrices."""
    x, step = np.linspace(-5, 5, 2001, retstep=True)
    transfer = np.exp(-100 * (x[:, None] - x**2) ** 2 - (1 - x) ** 2) * step
    density = np.ones(len(x))
    for _ in range(d - 1):
        density = transfer @ density
    return problems.rosenbrock(d), np.log(density.sum() * step) - d * np.log(10)


def funnel(d, seed=None):
    """A centred hierarchy written out by hand, whose data allow a spread of zero."""
    seen = np.linspace(-1.5, 1.5, d - 1)

    def log_likelihood(p):
        members = dist.Normal(0, p["spread"]).log_prob(p["x"]) - dist.Normal(0, 3).log_prob(p["x"])
        return (members + dist.Normal(p["x"], 1).log_prob(seen)).sum()

    def density(spread):
        return stats.halfnorm.pdf(spread) * stats.norm.pdf(seen, 0, np.hypot(1, spread)).prod()

    prior = {"spread": dist.HalfNormal(1), "x": dist.Normal(np.zeros(d - 1), 3)}
    return imis.Model(prior, log_likelihood), np.log(integrate.quad(density, 0, 8, epsabs=0)[0])


def two_skewed(d, seed=None):
    """Two log-gamma modes, far apart, with masses 0.7 and 0.3."""
    centres, shares = np.array([-0.5, 0.5]), np.array([0.7, 0.3])
    sides = np.array([[1.0], [-1.0]])  # Each has its long tail away from the other.

    def one(centre):
        def density(x):
            return np.exp(10 * (x - centre) - np.exp(10 * (x - centre))) * stats.norm.pdf(x)

        return d * np.log(integrate.quad(density, -8, 2, points=[centre])[0])

    heights = np.log(shares) - one(centres[0])

    def log_likelihood(p):
        z = 10 * sides * (p["x"] - centres[:, None])
        return jnp.logaddexp.reduce(heights + (z - jnp.exp(z)).sum(1))

    return imis.Model({"x": dist.Normal(np.zeros(d), 1)}, log_likelihood), 0.0


def integer_ridge(d, seed=None):
    """A population's size and d - 1 chances of capture, of which the data fix only the products."""
    counts = np.random.default_rng(0).binomial(300, np.linspace(0.1, 0.3, d - 1), (12, d - 1))
    sizes = np.arange(counts.max(), 3001)

    def log_likelihood(p):
        terms = dist.Binomial(p["size"], p["chance"]).log_prob(jnp.asarray(counts))
        return jnp.where(p["size"] >= counts.max(), terms.sum(), -jnp.inf)

    caught, n = counts.sum(0), sizes[:, None, None]
    ways = special.gammaln(n + 1) - special.gammaln(counts + 1) - special.gammaln(n - counts + 1)
    each = ways.sum((1, 2)) + special.betaln(caught + 1, 12 * sizes[:, None] - caught + 1).sum(1)
    prior = {"size": dist.DiscreteUniform(1, 3000), "chance": dist.Uniform(np.zeros(d - 1), 1)}
    return imis.Model(prior, log_likelihood), special.logsumexp(each) - np.log(3000)


def _rates(d):
    return {"k": dist.LogUniform(np.full(d, 1e-4), 1e4)}


def sums_of_rates(d, seed=None):
    """Pairs of rates over eight decades, whose sums are known to 2%: each has two thin arms."""
    u, width = np.linspace(-0.2, 0.2, 4001), 0.02
    # For a log sum of u, the log ratio of the pair is flat over all that the lower walls allow.
    lengths = 2 * np.log(np.exp(u) / 1e-4 - 1)
    one = np.trapezoid(stats.norm.pdf(u, 0, width) * lengths, u) / np.log(1e8) ** 2

    def log_likelihood(p):
        return dist.Normal(0, width).log_prob(jnp.log(p["k"].reshape(-1, 2).sum(1))).sum()

    return imis.Model(_rates(d), log_likelihood), d // 2 * np.log(one)


def bent_sheet(d, seed=None):
    """Each second log rate follows a wave in the one before, from wall to wall, to within 0.05."""

    def log_likelihood(p):
        along, across = jnp.log(p["k"]).reshape(-1, 2).T
        return dist.Normal(along / 2 + jnp.sin(along / 2), 0.05).log_prob(across).sum()

    return imis.Model(_rates(d), log_likelihood), -(d // 2) * np.log(np.log(1e8))


def unseen_sum(terms):
    """`logsumexp`, written so that `Branches` cannot tell that it is one."""
    top = terms[terms.argmax()]
    return top + jnp.log(jnp.exp(terms - top).sum())


def needle(d, seed=None, log_sum=jnp.logaddexp.reduce):
    """Most of the mass in a mode twelve times narrower than a decoy."""
    shares, centres, widths = np.array([[0.25, 0.75], [-2, 2.5], [0.6, 0.05]])[..., None]

    def log_likelihood(p):
        terms = dist.Normal(centres, widths).log_prob(p["x"]).sum(1)
        return log_sum(np.log(shares[:, 0]) + terms)

    evidence = np.log((shares * stats.norm.pdf(centres, 0, np.hypot(3, widths)) ** d).sum())
    return imis.Model({"x": dist.Normal(np.zeros(d), 3)}, log_likelihood), evidence


def needle_unseen(d, seed=None):
    return needle(d, seed, unseen_sum)


def scattered(d, seed, black_box=False, log_sum=None):
    """Four modes of equal mass, placed and shaped at random: widths of 0.1 to 0.5, give or take."""
    rng, xp = np.random.default_rng([d, seed]), np if black_box else jnp
    centres, axes = rng.normal(0, 3, (4, d)), np.linalg.qr(rng.normal(size=(4, d, d)))[0]
    widths = rng.uniform(0.1, 0.5, (4, 1)) * rng.lognormal(0, 0.4, (4, d))
    roots = axes / widths[:, None]
    covariances = axes * (widths[:, None] ** 2 + 9) @ axes.mT
    masses = list(map(stats.multivariate_normal.logpdf, centres, 0 * centres, covariances))
    heights = -np.log(np.sqrt(2 * np.pi) * widths).sum(1) - masses

    def log_likelihood(p):
        z = xp.einsum("ki,kij->kj", p["x"] - centres, roots)
        return (log_sum or xp.logaddexp.reduce)(heights - 0.5 * (z**2).sum(1))

    kind = imis.BlackBoxModel if black_box else imis.Model
    return kind({"x": dist.Normal(np.zeros(d), 3)}, log_likelihood), np.log(4)


def scattered_unseen(d, seed):
    return scattered(d, seed, log_sum=unseen_sum)


def scattered_black_box(d, seed):
    return scattered(d, seed, black_box=True)


STUDIES = {
    correlated: (2, 5, 10, 20, 50),
    skewed: (20, 40, 100),
    skewed_rotated: (80,),
    two_skewed: (40,),
    integer_ridge: (3,),
    curved: (4, 10, 20, 30),
    funnel: (4, 10),
    sums_of_rates: (4, 10, 16, 20),
    bent_sheet: (4, 10, 20),
    needle: (4, 16),
    scattered: (8, 16),
    needle_unseen: (4, 6),
    scattered_unseen: (4, 8, 16),
    scattered_black_box: (3, 5, 8),
}


def row(study, d, seeds, effort, **options):
    results, errors, method = [], [], imis.Auto(effort=effort)
    for seed in seeds:
        model, truth = study(d, seed)
        results.append(imis.sample(model, method, seed=seed, **options))
        errors.append(abs(results[-1].log_evidence - truth))
    converged = np.array([result.converged for result in results])
    warned = np.array([any(WARNED.search(text) for text in r.warnings) for r in results])
    wrong = converged & (np.array(errors) > 0.1)
    return {
        "shape": study.__name__.replace("_", " "),
        "dimension": d,
        "converged": f"{converged.sum()}/{len(results)}",
        "yet off by over 0.1": wrong.sum(),
        "and not warned": (wrong & ~warned).sum(),
        "within 2 se": sum(
            r.converged and error < 2 * r.log_evidence_se
            for r, error in zip(results, errors, strict=True)
        ),
        "tempered": sum("temper" in set(r.history["stage"]) for r in results),
        "largest error": f"{max(errors):.2f}",
        "median calls": f"{np.median([r.n_evaluations for r in results]):,.0f}",
        "median seconds": f"{np.median([r.seconds for r in results]):.1f}",
    }


def main():
    studies = {study.__name__: study for study in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--shapes", nargs="+", choices=list(studies), default=list(studies))
    parser.add_argument("--dimensions", nargs="+", type=int)
    parser.add_argument("--max-evaluations", type=int)
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--n-draws", type=int, default=4000)
    parser.add_argument("--max-seconds", type=float)
    options, rows = parser.parse_args(), []
    limits = {name: vars(options)[name] for name in ("n_draws", "max_evaluations", "max_seconds")}
    seeds = range(100, 100 + options.seeds)
    for study in map(studies.get, options.shapes):
        for d in options.dimensions or STUDIES[study]:
            rows.append(row(study, d, seeds, options.effort, **limits))
            print(rows[-1], flush=True)
    publish(rows, "limits")


if __name__ == "__main__":
    main()
