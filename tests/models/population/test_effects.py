"""Effects that are integrated out, against closed forms and quadrature."""

from importlib.resources import files

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import imisjax as imis
from imisjax.evaluation.subjects import sites
from imisjax.evaluation.target import Target
from tests import known

TIMES, NOISE = np.array([1.0, 2, 3]), 0.3


RNG = np.random.default_rng(1)


DOSES = np.linspace(0.5, 2, 8)


LINES = (1 + 0.6 * RNG.normal(size=8) * DOSES)[:, None] * TIMES + NOISE * RNG.normal(size=(8, 3))


LINES[0, 1:] = LINES[1] = np.nan  # One subject is sparse, and one has no data at all.


def lines(centred=True, noise=NOISE, **options):
    """Each subject rises at a normal rate, whose spread is `omega` times its covariate."""
    subjects = [
        imis.Experiment({"time": TIMES, "x": x}, covariates={"dose": dose}, name=f"<{i}>")
        for i, (x, dose) in enumerate(zip(LINES, DOSES, strict=True))
    ]
    return imis.ODEModel(
        {"mu": dist.Normal(0, 2), "omega": dist.HalfNormal(1)},
        lambda t, y, p: {"x": p["rate"] + (0 if centred else p["mu"])},
        lambda p: {"x": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["x"], noise)},
        subjects,
        t0=0,
        effects=lambda p: {"rate": dist.Normal(p["mu"] * centred, p["omega"] * p["dose"])},
        **options,
    )


def exactly(mu, omega):
    """Each subject's log likelihood, and its rate's posterior mean and variance, last axis."""
    prior, seen = (omega[..., None] * DOSES) ** 2, ~np.isnan(LINES)
    misses = np.nan_to_num(LINES - mu[..., None, None] * TIMES)
    pull, variance = misses @ TIMES / NOISE**2, 1 / (1 / prior + seen @ TIMES**2 / NOISE**2)
    plain = (seen * stats.norm.logpdf(misses, 0, NOISE)).sum(-1)
    return (
        plain + (np.log(variance / prior) + pull**2 * variance) / 2,
        mu[..., None] + pull * variance,
        variance,
    )


@pytest.mark.parametrize("engine", ["native", "jax"])
def test_an_estimate_is_unbiased_on_either_engine(engine):
    points = {"mu": np.full(40, 0.5), "omega": np.full(40, 0.3)}
    ratios = np.exp(
        imis.evaluate(lines(engine=engine), points) - exactly(*points.values())[0].sum(1)
    )
    assert 0 < ratios.std() < 0.2 and abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(40)


def test_both_of_a_subjects_modes_count():
    """The data fix only the square of a rate, and the population favours one sign."""
    model = imis.ODEModel(
        {"mu": dist.Normal(0, 1)},
        lambda t, y, p: {"x": p["root"] ** 2},
        lambda p: {"x": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["x"], 0.05)},
        [{"time": [1.0], "x": [x]} for x in (1.0, 2.0, 0.5)],
        t0=0,
        effects=lambda p: {"root": dist.Normal(p["mu"], 1)},
    )
    roots = np.arange(-4, 4, 1e-3)
    logs = stats.norm.logpdf([[1.0], [2.0], [0.5]], roots**2, 0.05) + stats.norm.logpdf(roots, 0.3)
    found = imis.evaluate(model, {"mu": np.full(8, 0.3)})
    np.testing.assert_allclose(found, (logsumexp(logs, 1) + np.log(1e-3)).sum(), atol=0.15)


def test_a_model_from_sbml_takes_effects():
    path, data = (
        files("imisjax.examples") / "data/enzyme/model.xml",
        {"time": [1, 2], "P": [0.24, 0.45]},
    )

    def build(prior, **options):
        return imis.from_sbml(
            path, prior, lambda t, y, p: {"P": dist.Normal(y["P"], 0.05)}, data, **options
        )

    rates = stats.lognorm.ppf((np.arange(2000) + 0.5) / 2000, 0.7, scale=1.5)
    exact = logsumexp(
        imis.evaluate(build({"k_cat": dist.LogNormal(0, 1)}), {"k_cat": rates}), b=1 / 2000
    )
    model = build(
        {"k": dist.LogNormal(0, 1)},
        effects=lambda p: {"k_cat": dist.LogNormal(jnp.log(p["k"]), 0.7)},
    )
    assert imis.evaluate(model, {"k": [1.5]})[0] == pytest.approx(exact, abs=0.05)


def test_a_spread_near_zero_is_integrated_as_well_as_any():
    points = {"mu": np.full(8, 1.0), "omega": np.geomspace(1e-4, 2, 8)}
    target = Target(lines())
    focused = target.focused(
        target.from_points({"mu": np.linspace(0.5, 1.5, 32), "omega": np.full(32, 0.6)})
    )
    found = focused.likelihood.integral.estimates(
        target.layout.pack(points), np.arange(16).reshape(8, 2)
    )
    np.testing.assert_allclose(found.log_likelihood, exactly(*points.values())[0], atol=0.5)


def test_a_limit_that_is_met_in_the_search_still_gives_a_result():
    result = imis.sample(lines(), max_evaluations=40)
    assert not result.converged and result.effects["rate"].shape == (4000, 8)


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        (lambda p: {"rate": dist.Normal(p["rate"], 1)}, "Rename one"),
        (lambda p: {"n": dist.Poisson(p["rate"])}, "continuous"),
        (lambda p: dist.Normal(0, 1), "must return a dict"),
        (lambda p: {"own": dist.Normal(p["weight"], 1)}, "asks for 'weight'"),
    ],
)
def test_bad_effects_name_the_cause(effects, message):
    with pytest.raises((TypeError, ValueError), match=message):
        known.decay(effects=effects)


def test_a_stray_draw_does_not_make_a_sites_mass_swing_with_the_noise():
    model = imis.ODEModel(
        {"noise": dist.LogNormal(-2, 1)},
        lambda t, y, p: {"x": 0.0},
        lambda p: {"x": p["level"]},
        lambda t, y, p: {"x": dist.Normal(y["x"], p["noise"])},
        [{"time": TIMES, "x": [1.0, 1.1, 0.9]}],
        effects=lambda p: {"level": dist.LogNormal(0, 1)},
    )
    target = Target(model)
    joint = target.likelihood.integral.joint
    noises = np.array([0.1, 0.2])
    x = target.from_points({"noise": noises})
    u = np.array([-0.06, -0.02, 0.0, 0.02, 0.06, -3.0]).reshape(1, 6, 1, 1)
    site = sites.averaged(joint, x[:1], noises[:1, None], u, np.ones((1, 1)))
    levels = stats.lognorm.ppf((np.arange(20_000) + 0.5) / 20_000, 1)[:, None, None]
    exact = stats.norm.pdf([1.0, 1.1, 0.9], levels, noises[:, None]).prod(2).mean(0)
    found = site.masses(joint, x, noises[:, None]).log_mass.ravel()
    np.testing.assert_allclose(found, np.log(exact), atol=0.2)
