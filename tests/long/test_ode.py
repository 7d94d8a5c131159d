import diffrax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import imisjax as imis
from benchmarks.invented import by_quadrature
from tests import known
from tests.models.ode.test_model import RATES, at


@pytest.mark.parametrize(
    "solver",
    [None, diffrax.Dopri5(), diffrax.Kvaerno3(), diffrax.Euler(), diffrax.ImplicitEuler()],
    ids=lambda s: type(s).__name__,
)
def test_solvers_match_a_closed_form(solver):
    model = known.decay(solver=solver, rtol=1e-7, max_steps=200_000)
    np.testing.assert_allclose(
        at(model),
        known.decay_log_likelihood(RATES),
        rtol=5e-3 if "Euler" in repr(solver) else 1e-5,
    )


def test_repeated_doses_match_the_closed_form():
    times, doses = np.array([1.0, 4, 11.5, 12, 13, 20, 25, 30, 40]), {0: 100, 12: 100, 24: 50}

    def blood(ka, ke):
        since = np.maximum(times[:, None] - list(doses), 0)
        ka, ke = ka[..., None, None], ke[..., None, None]
        return (ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))) @ list(doses.values())

    seen = blood(np.array(1.0), np.array(0.15)) + np.random.default_rng(0).normal(0, 2, len(times))
    model = imis.ODEModel(
        {"ka": dist.LogNormal(0, 0.5), "ke": dist.LogNormal(-2, 0.5)},
        lambda t, y, p: {
            "gut": -p["ka"] * y["gut"],
            "blood": p["ka"] * y["gut"] - p["ke"] * y["blood"],
        },
        lambda p: {"gut": 0.0, "blood": 0.0},
        lambda t, y, p: {"blood": dist.Normal(y["blood"], 2)},
        imis.Experiment({"time": times, "blood": seen}, t0=0, doses={"gut": doses}),
    )

    def log_density(ka, ke):
        prior = stats.lognorm.logpdf(ka, 0.5) + stats.lognorm.logpdf(ke, 0.5, scale=np.exp(-2))
        return prior + stats.norm.logpdf(seen, blood(ka, ke), 2).sum(-1)

    truth = by_quadrature(
        log_density, ka=np.linspace(0.7, 1.4, 200), ke=np.linspace(0.13, 0.17, 200)
    )
    result = imis.sample(model)
    known.assert_evidence(result, truth["log_evidence"])
    known.assert_moments(result, "ka", truth["mean"]["ka"], truth["sd"]["ka"])
    predicted = imis.predict(model, result).states["blood"]
    np.testing.assert_allclose(predicted, blood(result.draws["ka"], result.draws["ke"]), rtol=1e-4)


def robertson(k, y):
    return (
        -k * y[0] + 1e4 * y[1] * y[2],
        k * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2,
        3e7 * y[1] ** 2,
    )


def test_robertsons_stiff_reactions():
    times = np.geomspace(0.1, 1000, 9)

    def first(k):
        return solve_ivp(
            lambda t, y: robertson(k, y),
            (0, 1000),
            [1, 0, 0],
            "LSODA",
            times,
            rtol=1e-9,
            atol=1e-13,
        ).y[0]

    seen = first(0.04) + np.random.default_rng(0).normal(0, 0.01, 9)
    arguments = (
        {"k": dist.LogNormal(np.log(0.05), 0.5)},
        lambda t, y, p: {"y": jnp.stack(robertson(p["k"], y["y"]))},
        lambda p: {"y": jnp.array([1.0, 0, 0])},
        lambda t, y, p: {"a": dist.Normal(y["y"][0], 0.01)},
        {"time": times, "a": seen},
    )
    with pytest.raises(ValueError, match="ran out of steps"):
        imis.sample(imis.ODEModel(*arguments, t0=0, max_steps=500, solver=diffrax.Tsit5()))

    def log_density(k):
        fit = [stats.norm.logpdf(seen, first(value), 0.01).sum() for value in k]
        return fit + stats.lognorm.logpdf(k, 0.5, scale=0.05)

    truth = by_quadrature(log_density, k=np.linspace(0.033, 0.048, 40))
    result = imis.sample(imis.ODEModel(*arguments, t0=0), n_draws=2000)
    assert result.converged
    known.assert_evidence(result, truth["log_evidence"])
    known.assert_moments(result, "k", truth["mean"]["k"], truth["sd"]["k"])


def test_running_out_of_steps_near_the_posterior_is_not_convergence():
    """A second state relaxes at a speed that makes the upper half of the posterior too stiff."""
    model = known.decay(
        vector_field=lambda t, y, p: {
            "x": -p["rate"] * y["x"],
            "z": -(1300 * p["rate"]) * (y["z"] - y["x"]),
        },
        initial_state=lambda p: {"x": 2.0, "z": 0.0},
        max_steps=1000,
        solver=diffrax.Tsit5(),
    )
    result = imis.sample(model, n_draws=1000)
    assert not result.converged and result.n_failed
    assert any("ran out of steps" in text and "max_steps" in text for text in result.warnings)
