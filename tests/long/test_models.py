import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import imisjax as imis
from benchmarks.problems import SCHOOL_EFFECTS, SCHOOL_ERRORS
from tests import known


def test_derived_quantities_get_the_checks_of_a_likelihood():
    def fit(derived):
        model = imis.Model({"x": dist.Normal(np.zeros(2))}, lambda p: 0.0, derived=derived)
        return imis.sample(model, imis.Resampling(500), n_draws=500)

    assert fit(lambda p: {"u": np.random.rand()}).derived["u"].std() == pytest.approx(
        0.29, abs=0.04
    )
    with pytest.raises(IndexError, match="derived"):
        fit(lambda p: {"third": p["x"][jnp.array([2])]})


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda p: p["x"][jnp.array([1, 2, 3])].sum(),
        lambda p: p["x"][p["n"]],
    ],
    ids=["labels from one", "an integer parameter"],
)
def test_an_index_out_of_range_is_refused(log_likelihood):
    prior = {"x": dist.Normal(np.zeros(3), 1), "n": dist.DiscreteUniform(1, 3)}
    with pytest.raises((ValueError, IndexError), match="(?i)index"):
        imis.sample(imis.Model(prior, log_likelihood))


def test_every_kind_of_prior_comes_back_under_a_flat_likelihood():
    covariance = np.array([[1.0, 0.8], [0.8, 2.0]])
    prior = {
        "bounded": dist.Uniform(np.zeros(2), 3),
        "truncated": dist.TruncatedNormal(0.0, 1.0, low=1.0),
        "joint": dist.MultivariateNormal(np.ones(2), covariance),
        "simplex": dist.Dirichlet(np.array([2.0, 3, 5])),
        "count": dist.Poisson(6.0),
    }
    result = imis.sample(imis.Model(prior, lambda p: 0.0))
    known.assert_evidence(result, 0.0)
    known.assert_moments(result, "bounded", 1.5, np.sqrt(0.75))
    known.assert_moments(
        result, "truncated", stats.truncnorm.mean(1, np.inf), stats.truncnorm.std(1, np.inf)
    )
    known.assert_moments(result, "joint", 1, np.sqrt([1, 2]))
    known.assert_moments(
        result, "simplex", [0.2, 0.3, 0.5], np.sqrt(stats.dirichlet.var([2, 3, 5]))
    )
    known.assert_moments(result, "count", 6, np.sqrt(6))
    assert result.draws["count"].dtype.kind == "i"
    assert any("not identified" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", [imis.Auto(), imis.IMIS(), imis.ShOpt()], ids=repr)
@pytest.mark.parametrize("with_real", [True, False])
def test_two_integers_match_enumeration(method, with_real):
    """y ~ N(a + 2 b + mu, 1). With mu ~ N(0, 1) integrated out, the variance is 2."""
    prior = {"a": dist.Poisson(3.0), "b": dist.DiscreteUniform(0, 5)}
    prior |= {"mu": dist.Normal(0, 1)} if with_real else {}
    model = imis.Model(
        prior, lambda p: dist.Normal(p["a"] + 2 * p["b"] + p.get("mu", 0), 1).log_prob(9.0)
    )
    a, b = np.array(list(itertools.product(range(30), range(6)))).T
    joint = stats.poisson.pmf(a, 3) / 6 * stats.norm.pdf(9, a + 2 * b, np.sqrt(1 + with_real))

    result = imis.sample(model, method)
    known.assert_evidence(result, np.log(joint.sum()))
    for name, values in {"a": a, "b": b}.items():
        for value, chance in result.summary().loc[name, "probabilities"].items():
            assert abs(chance - joint[values == value].sum() / joint.sum()) < 4 * 0.5 / np.sqrt(
                2000
            )


def schools(centred):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", 8):
        theta = numpyro.sample("theta", dist.Normal(mu, tau) if centred else dist.Normal(0, 1))
        effect = theta if centred else numpyro.deterministic("effect", mu + tau * theta)
        numpyro.sample("y", dist.Normal(effect, SCHOOL_ERRORS), obs=SCHOOL_EFFECTS)


@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools_from_numpyro(centred):
    def marginal(tau):
        covariance = 25 + np.diag(tau**2 + SCHOOL_ERRORS**2)
        return stats.halfcauchy.pdf(tau, scale=5) * stats.multivariate_normal.pdf(
            SCHOOL_EFFECTS, cov=covariance
        )

    z, first, second = (
        integrate.quad(lambda t, k=k: t**k * marginal(t), 0, 500, epsabs=0)[0] for k in range(3)
    )
    result = imis.sample(imis.from_numpyro(schools, centred=centred))
    assert result.converged and result.draws["theta"].shape == (4000, 8)
    known.assert_evidence(result, np.log(z))
    assert abs(result.draws["tau"].mean() - first / z) < 4 * np.sqrt(
        (second / z - (first / z) ** 2) / 2000
    )


def test_a_hierarchy_with_strong_data_from_numpyro():
    """Here it is the non-centred form that has the thin, curved ridge."""
    y = np.array([3.1, -1.2, 0.4, 5.5, 2.2, -3.0, 1.0, 4.1])

    def model():
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(5))
        with numpyro.plate("group", 8):
            numpyro.sample(
                "y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau)), 0.02), obs=y
            )

    def marginal(tau):
        return stats.halfnorm.pdf(tau, scale=5) * stats.multivariate_normal.pdf(
            y, cov=25 + np.eye(8) * (tau**2 + 0.02**2)
        )

    result = imis.sample(imis.from_numpyro(model), max_evaluations=100_000)
    assert result.converged
    known.assert_evidence(result, np.log(integrate.quad(marginal, 0, 50, epsabs=0)[0]))


def test_a_dependent_support_from_numpyro():
    def model():
        top = numpyro.sample("top", dist.Uniform(1, 3))
        inner = numpyro.sample("inner", dist.Uniform(0, top))
        numpyro.factor("tilt", -inner)

    result = imis.sample(imis.from_numpyro(model))
    assert (result.draws["inner"] < result.draws["top"]).all()
    known.assert_evidence(result, np.log((np.log(3) + special.exp1(3) - special.exp1(1)) / 2))


def test_a_likelihood_without_derivatives_is_searched_without_them():
    def log_likelihood(p):
        shape = jax.ShapeDtypeStruct((), float)
        outside = lambda mu: known.plain_log_likelihood({"mu": np.asarray(mu)})  # noqa: E731
        return jax.pure_callback(outside, shape, p["mu"], vmap_method="sequential")

    known.assert_conjugate(imis.sample(imis.Model({"mu": dist.Normal(0, 2.0)}, log_likelihood)))


def test_a_users_own_diffrax_solve_that_runs_out_of_steps_fails_alone(recwarn):
    times = np.arange(1.0, 9)

    def log_likelihood(p):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        options = {"stepsize_controller": diffrax.PIDController(1e-7, 1e-9), "max_steps": 64}
        saveat = diffrax.SaveAt(ts=times)
        solved = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 8, None, 1.0, p["k"], saveat=saveat, **options
        )
        return dist.Normal(solved.ys, 0.05).log_prob(np.exp(-0.4 * times)).sum()

    model = imis.Model({"k": dist.LogNormal(0, 2.5)}, log_likelihood)
    assert np.isfinite(imis.evaluate(model, {"k": [0.4, 1e4]})).tolist() == [True, False]
    result = imis.sample(model, n_draws=500)
    assert result.converged and result.n_failed and not result.warnings and not recwarn
    rates = stats.lognorm.ppf((np.arange(20_000) + 0.5) / 20_000, 2.5)[:, None]
    exact = stats.norm.pdf(np.exp(-0.4 * times), np.exp(-rates * times), 0.05).prod(1).mean()
    known.assert_evidence(result, np.log(exact))
