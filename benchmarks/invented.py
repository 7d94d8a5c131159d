"""More problems, each with an answer from a closed form or quadrature that uses no imisjax."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats
from scipy.special import gammaln, logsumexp

import imisjax as imis
from benchmarks.problems import Problem


def by_quadrature(log_density, **axes):
    """The evidence and moments of a density on an evenly spaced grid that holds all its mass."""
    grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    values = log_density(**grids)
    weights = np.exp(values - logsumexp(values))
    mean = {name: (weights * grid).sum() for name, grid in grids.items()}
    sd = {name: np.sqrt((weights * (grid - mean[name]) ** 2).sum()) for name, grid in grids.items()}
    cell = np.prod([axis[1] - axis[0] for axis in axes.values()])
    return {"log_evidence": logsumexp(values) + np.log(cell), "mean": mean, "sd": sd}


def oscillator(time_unit=1.0, length_unit=1.0):
    """A damped spring whose velocity is hidden, and whose frequency is 7 prior sds away."""
    times = np.linspace(0, 12, 49)

    def position(omega, damping, t):
        ringing = np.sqrt(omega**2 - damping**2)
        return np.exp(-damping * t) * (
            np.cos(ringing * t) + damping / ringing * np.sin(ringing * t)
        )

    seen = position(4.5, 0.1, times) + np.random.default_rng(1).normal(0, 0.1, len(times))

    def model():
        return imis.ODEModel(
            prior={
                "omega": dist.Normal(1 / time_unit, 0.5 / time_unit),
                "damping": dist.LogNormal(np.log(0.2 / time_unit), 0.5),
            },
            vector_field=lambda t, y, p: {
                "x": y["v"],
                "v": -p["omega"] * abs(p["omega"]) * y["x"] - 2 * p["damping"] * y["v"],
            },
            initial_state=lambda p: {"x": length_unit, "v": 0.0},
            observe=lambda t, y, p: {"x": dist.Normal(y["x"], 0.1 * length_unit)},
            data={"time": times * time_unit, "x": seen * length_unit},
        )

    def log_density(omega, damping):
        omega, damping = omega * time_unit, damping * time_unit
        fit = stats.norm.logpdf(seen, position(omega[..., None], damping[..., None], times), 0.1)
        prior = stats.norm.logpdf(omega, 1, 0.5) + stats.lognorm.logpdf(damping, 0.5, scale=0.2)
        return prior + fit.sum(-1) + 2 * np.log(time_unit) - len(times) * np.log(length_unit)

    omega, damping = np.linspace(4.35, 4.65, 200), np.linspace(0.03, 0.2, 200)
    return Problem(
        model,
        lambda: by_quadrature(log_density, omega=omega / time_unit, damping=damping / time_unit),
    )


def flip_flop():
    """Two decay rates seen only through their sum of exponentials: two symmetric modes."""
    times = np.linspace(0.25, 10, 20)

    def total(a, b):
        return np.exp(-a * times) + np.exp(-b * times)

    seen = total(0.2, 1.5) + np.random.default_rng(2).normal(0, 0.03, len(times))

    def model():
        return imis.ODEModel(
            prior={"a": dist.LogNormal(0, 1), "b": dist.LogNormal(0, 1)},
            vector_field=lambda t, y, p: {"u": -p["a"] * y["u"], "w": -p["b"] * y["w"]},
            initial_state=lambda p: {"u": 1.0, "w": 1.0},
            observe=lambda t, y, p: {"total": dist.Normal(y["u"] + y["w"], 0.03)},
            data={"time": times, "total": seen},
            t0=0,
        )

    def log_density(a, b):
        fit = stats.norm.logpdf(seen, total(a[..., None], b[..., None]), 0.03).sum(-1)
        return fit + stats.lognorm.logpdf(a, 1) + stats.lognorm.logpdf(b, 1)

    axis = np.linspace(0.1, 2.6, 800)
    return Problem(
        model, lambda: by_quadrature(log_density, a=axis, b=axis) | {"masses": [0.5] * 2}
    )


def normal_mixture(shares, centres, widths, prior_sd):
    """A likelihood that is a mixture of well-separated normals, under a normal prior."""
    centres, widths = np.array(centres, float), np.array(widths, float)

    def log_likelihood(p):
        terms = dist.Normal(centres, widths[:, None]).log_prob(p["x"]).sum(1)
        return jnp.logaddexp.reduce(terms + np.log(shares))

    terms = np.log(shares) + stats.norm.logpdf(centres, 0, np.hypot(widths, prior_sd)[:, None]).sum(
        1
    )
    reference = {"log_evidence": logsumexp(terms), "masses": np.exp(terms - logsumexp(terms))}
    prior = {"x": dist.Normal(np.zeros(centres.shape[1]), prior_sd)}
    return Problem(lambda: imis.Model(prior, log_likelihood), lambda: reference)


def population_size():
    """Binomial counts with unknown size and chance: an integer that spreads over dozens."""
    counts = np.array([16, 18, 22, 25, 27, 19, 21, 24])

    def model():
        prior = {"size": dist.NegativeBinomial2(80.0, 4.0), "chance": dist.Beta(2, 4)}

        def log_likelihood(p):
            terms = dist.Binomial(p["size"], p["chance"]).log_prob(jnp.asarray(counts))
            return jnp.where(p["size"] >= counts.max(), terms.sum(), -jnp.inf)

        return imis.Model(prior, log_likelihood)

    def log_density(size, chance):
        fit = stats.binom.logpmf(counts, size[..., None], chance[..., None]).sum(-1)
        return fit + stats.nbinom.logpmf(size, 4, 4 / 84) + stats.beta.logpdf(chance, 2, 4)

    axes = {"size": np.arange(27, 600), "chance": np.linspace(0.001, 0.999, 1500)}
    return Problem(model, lambda: by_quadrature(log_density, **axes))


def change_point():
    """The year in which a rate fell: an integer whose profile is jagged."""
    rng = np.random.default_rng(4)
    counts = np.concatenate([rng.poisson(3, 40), rng.poisson(1.6, 60)])

    def log_likelihood(p):
        rates = jnp.where(np.arange(100) < p["year"], p["rates"][0], p["rates"][1])
        return dist.Poisson(rates).log_prob(counts).sum()

    def log_density(year):  # Each Gamma(2, 1) rate integrates out.
        before = np.cumsum(counts)[year - 1]
        parts = (before, year), (counts.sum() - before, 100 - year)
        fit = sum(gammaln(total + 2) - (total + 2) * np.log(n + 1) for total, n in parts)
        return fit - gammaln(counts + 1).sum() - np.log(99)

    prior = {"year": dist.DiscreteUniform(1, 99), "rates": dist.Gamma(np.full(2, 2.0), 1)}
    return Problem(
        lambda: imis.Model(prior, log_likelihood),
        lambda: by_quadrature(log_density, year=np.arange(1, 100)),
    )


def plateau():
    """A likelihood of one on a disc that holds 0.3% of the prior, and zero elsewhere."""

    def model():
        def log_likelihood(p):
            return jnp.where((p["a"] - 3) ** 2 + (p["b"] + 1) ** 2 < 0.3**2, 0.0, -jnp.inf)

        return imis.Model({"a": dist.Uniform(-5, 5), "b": dist.Uniform(-5, 5)}, log_likelihood)

    reference = {
        "log_evidence": np.log(np.pi * 0.3**2 / 100),
        "mean": {"a": 3, "b": -1},
        "sd": {"a": 0.15, "b": 0.15},
        "masses": [1.0],
    }
    return Problem(model, lambda: reference)


def ring():
    """Only the radius is identified, so the one mode is a flat, closed ridge."""

    def log_likelihood(p):
        return dist.Normal(2, 0.1).log_prob(jnp.hypot(p["a"], p["b"]))

    def log_density(a, b):
        fit = stats.norm.logpdf(np.hypot(a, b), 2, 0.1)
        return fit + stats.norm.logpdf(a, 0, 2) + stats.norm.logpdf(b, 0, 2)

    axis = np.linspace(-3, 3, 600)
    return Problem(
        lambda: imis.Model({"a": dist.Normal(0, 2), "b": dist.Normal(0, 2)}, log_likelihood),
        lambda: by_quadrature(log_density, a=axis, b=axis) | {"masses": [1.0]},
    )


def label_switching():
    """The three means of a normal mixture: six copies of one mode."""
    seen = np.random.default_rng(3).normal(np.repeat([-3.0, 0.5, 4.0], 10), 0.7)

    def log_likelihood(p):
        terms = dist.Normal(p["means"], 0.7).log_prob(seen[:, None])
        return (jnp.logaddexp.reduce(terms, axis=1) - np.log(3)).sum()

    def log_density(**means):
        means = np.stack(list(means.values()), -1)
        fit = logsumexp(stats.norm.logpdf(seen[:, None], means[..., None, :], 0.7), -1) - np.log(3)
        return fit.sum(-1) + stats.norm.logpdf(means, 0, 5).sum(-1)

    def reference():
        near = np.linspace(-1.6, 1.6, 33)
        one = by_quadrature(log_density, a=near - 3, b=near + 0.5, c=near + 4)
        return {"log_evidence": one["log_evidence"] + np.log(6), "masses": [1 / 6] * 6}

    return Problem(
        lambda: imis.Model({"means": dist.Normal(np.zeros(3), 5)}, log_likelihood), reference
    )


INVENTED = {
    "hidden-state": oscillator(),
    "other-units": oscillator(time_unit=86_400.0, length_unit=1e-9),
    "flip-flop": flip_flop(),
    "unequal-modes": normal_mixture([0.25, 0.75], [[-2] * 3, [2.5] * 3], [0.6, 0.05], prior_sd=3),
    "eight-corners": normal_mixture(
        np.arange(1, 9) / 36, list(itertools.product([-1, 1], repeat=3)), [0.1] * 8, prior_sd=100
    ),
    "label-switching": label_switching(),
    "wide-integer": population_size(),
    "change-point": change_point(),
    "plateau": plateau(),
    "ring": ring(),
}
