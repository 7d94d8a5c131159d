"""A user's functions and priors are taken as they were meant, or refused."""

import random

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import integrate, stats

import imisjax as imis
from tests import known


def test_a_simulator_may_change_a_fixed_array_and_its_data_in_place():
    def simulate(rng, p):
        p["stock"] /= 2
        return p["stock"] + p["mean"] + rng.normal(0, 0.1, 2)

    prior = {"mean": dist.Normal(), "stock": np.full(2, 4.0)}
    model = imis.BlackBoxSimulator(
        prior, simulate, lambda y: np.negative(y, out=y), np.full(2, 2.0)
    )
    assert imis.predict(model, {"mean": np.zeros(9)}).data == pytest.approx(2, abs=0.5)
    assert imis.evaluate(model, {"mean": [0.0]})[0] > 2


@pytest.mark.parametrize(
    "noise", [np.random.rand, random.random, lambda: np.random.default_rng().normal(size=3)]
)
def test_random_numbers_that_tracing_would_freeze_are_refused(noise):
    with pytest.raises(ValueError, match="random"):
        imis.Model({"x": dist.Normal()}, lambda p: -jnp.sum((p["x"] - noise()) ** 2))


def test_a_write_out_of_range_is_refused_unless_it_is_meant():
    prior, places = {"x": dist.Normal(np.zeros(3), 1)}, np.arange(3)
    model = imis.Model(prior, lambda p: jnp.zeros(2).at[places].add(p["x"], mode="drop").sum())
    assert imis.evaluate(model, {"x": [[1.0, 2.0, 4.0]]})[0] == 3
    with pytest.raises(IndexError, match="drop the write"):
        imis.Model(prior, lambda p: jnp.zeros(2).at[places].add(p["x"]).sum())


FACTOR = 1.0


def scaled(_, x):
    return x * FACTOR


@jax.jit
def doubled(x):
    return 2 * x


def test_a_changed_global_in_a_loops_body_reaches_a_rebuilt_model(monkeypatch):
    for factor in (2.0, 3.0):
        monkeypatch.setitem(globals(), "FACTOR", factor)
        model = imis.Model(
            {"x": dist.Normal()}, lambda p: jax.lax.fori_loop(0, 2, scaled, doubled(p["x"]))
        )
        assert imis.evaluate(model, {"x": [1.0]})[0] == 2 * factor**2


def test_numpyros_param_is_named_and_its_scan_works():
    def with_param():
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("a", dist.Normal()) + numpyro.param("b", 0.0)), obs=1.0
        )

    def with_scan():
        a = numpyro.sample("a", dist.Normal())
        scan(
            lambda last, y: (numpyro.sample("y", dist.Normal(a * last), obs=y), None), 0.0, known.Y
        )

    with pytest.raises(ValueError, match='"b" is a numpyro.param'):
        imis.from_numpyro(with_param)
    exact = stats.norm.logpdf(known.Y, 0.5 * np.r_[0, known.Y[:-1]]).sum()
    assert imis.evaluate(imis.from_numpyro(with_scan), {"a": [0.5]})[0] == pytest.approx(exact)


def test_a_likelihood_whose_gradient_is_nan_is_searched_without_it():
    def log_likelihood(p):
        trap = jnp.where(p["mu"] > 1e9, jnp.sqrt(p["mu"] - 1e9), 0)
        return dist.Normal(p["mu"], 0.01).log_prob(7.0) + trap

    result = imis.sample(imis.Model({"mu": dist.Normal(0, 1)}, log_likelihood))
    assert result.converged and len(result.modes) == 1
    known.assert_evidence(result, stats.norm.logpdf(7, 0, np.sqrt(1.0001)))


def test_a_rebuilt_model_sees_a_changed_constant_even_inside_jit():
    def at_zero(centre):
        inner = jax.jit(lambda mu: -((mu - centre) ** 2).sum())
        return imis.evaluate(
            imis.Model({"mu": dist.Normal()}, lambda p: inner(p["mu"])), {"mu": [0]}
        )

    assert [at_zero(np.array([c, c])) for c in (1.0, 3.0)] == [-2, -18]


NORMAL = {"mu": dist.Normal(0, 1)}


@pytest.mark.parametrize(
    ("prior", "log_likelihood", "message"),
    [
        ({"mu": (0, 1)}, lambda p: 0.0, '"mu".*not a NumPyro distribution'),
        ({"mu": stats.skewnorm(2)}, lambda p: 0.0, '"mu".*skewnorm.*nearest'),
        ({}, lambda p: 0.0, "at least one name"),
        ({"mu": dist.ImproperUniform(dist.constraints.real, (), ())}, lambda p: 0.0, "proper"),
        (NORMAL, lambda p: p["mu"] * jnp.ones(3), r"scalar.*\(3,\)"),
        (NORMAL, lambda p: p["sigma"], "asks for 'sigma'"),
        (NORMAL, lambda p: np.log(p["mu"]), "BlackBoxModel"),
        (NORMAL, lambda p: jnp.nan * p["mu"], "one is mu=.*NaN"),
        (NORMAL, lambda p: jnp.where(p["mu"] > 1, jnp.inf, 0.0), r"\+inf at mu="),
    ],
)
def test_a_bad_model_is_refused_by_name(prior, log_likelihood, message):
    with pytest.raises((TypeError, ValueError), match=message):
        imis.sample(imis.Model(prior, log_likelihood))


def test_evaluate_checks_its_points():
    np.testing.assert_allclose(
        imis.evaluate(known.conjugate(), {"mu": [0.5]}), known.plain_log_likelihood({"mu": 0.5})
    )
    assert imis.evaluate(known.conjugate(), {"mu": []}).shape == (0,)
    with pytest.raises(ValueError, match='"mu" has shape'):
        imis.evaluate(known.conjugate(), {"mu": 1.0})


@pytest.mark.parametrize(
    "prior",
    [
        stats.gamma(3, loc=1, scale=2),
        stats.lognorm(0.5, scale=4),
        stats.uniform(2, 3),
        stats.truncnorm(-1, 2, loc=5, scale=2),
        stats.loguniform(0.1, 30),
        stats.nbinom(4, 0.3),
        stats.randint(2, 9),
    ],
    ids=lambda prior: prior.dist.name,
)
def test_a_scipy_prior_keeps_its_parameterisation(prior):
    taken = imis.Model({"a": prior}, lambda p: 0.0 * p["a"]).prior["a"]
    values = prior.ppf([0.1, 0.5, 0.9])
    exact = prior.logpmf(values) if hasattr(prior, "logpmf") else prior.logpdf(values)
    np.testing.assert_allclose(taken.log_prob(values.astype(prior.rvs(1).dtype)), exact, rtol=1e-6)


def test_a_number_fixes_a_parameter():
    model = imis.Model(
        {"mu": stats.norm(0, 2), "sd": 1.0},
        lambda p: dist.Normal(p["mu"], p["sd"]).log_prob(known.Y).sum(),
    )
    known.assert_conjugate(result := imis.sample(model))
    assert list(result.draws) == ["mu"]


class Field(eqx.Module):
    net: eqx.nn.MLP

    def __call__(self, t, y, p):
        return {"x": -p["rate"] * y["x"] + self.net(y["x"])}


def test_an_equinox_module_is_a_vector_field():
    field = Field(eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)))
    path = integrate.odeint(
        lambda x, t: field(t, {"x": jnp.asarray(x[0])}, {"rate": 0.5})["x"],
        2.0,
        known.DECAY["time"],
    )
    value = imis.evaluate(known.decay(vector_field=field), {"rate": [0.5]})[0]
    assert value == pytest.approx(
        stats.norm.logpdf(known.DECAY["x"], path[:, 0], 0.1).sum(), abs=1e-3
    )
