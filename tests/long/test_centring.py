"""Hierarchies, however they are written, against quadrature over their spread."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import imisjax as imis
from benchmarks import limits
from imisjax.evaluation.target import Target
from imisjax.search.hierarchies import centred
from tests import known

N = 12
NOISE = 0.05
SEEN = 2 + np.random.default_rng(0).normal(0, [[0.4], [NOISE]], (2, N)).sum(0)
SPREAD = dist.HalfNormal(1)


def noisy(means):
    return dist.Normal(means, NOISE).log_prob(SEEN).sum()


FORMS = {
    "non-centred": lambda: imis.Model(
        {"mu": dist.Normal(0, 3), "s": SPREAD, "z": dist.Normal(np.zeros(N), 1)},
        lambda p: noisy(p["mu"] + p["s"] * p["z"]),
    ),
    "centred": lambda: imis.Model(
        {
            "mu": dist.Normal(0, 3),
            "s": SPREAD,
            "x": lambda p: dist.Normal(p["mu"], p["s"]).expand([N]),
        },
        lambda p: noisy(p["x"]),
    ),
    "a walk": lambda: imis.Model(
        {"mu": dist.Normal(0, 3), "s": SPREAD, "x": lambda p: dist.GaussianRandomWalk(p["s"], N)},
        lambda p: noisy(p["mu"] + jnp.diff(p["x"], prepend=0.0)),
    ),
}


def density(s):
    covariance = 9 + (s**2 + NOISE**2) * np.eye(N)
    return stats.halfnorm.pdf(s) * stats.multivariate_normal.pdf(SEEN, cov=covariance)


@pytest.mark.parametrize("form", FORMS)
def test_importance_sampling_is_enough_in_any_form(form):
    result = imis.sample(FORMS[form](), n_draws=1000)
    assert result.converged and result.history["stage"].iloc[-1] == "draw"
    known.assert_evidence(result, np.log(integrate.quad(density, 0, 4, epsabs=0)[0]))


def test_a_funnels_neck_is_opened_and_a_checkpoint_keeps_the_coordinates(tmp_path):
    model, truth = limits.funnel(14)
    whole = imis.sample(model, n_draws=1000, checkpoint=tmp_path / "run")
    assert whole.converged
    known.assert_evidence(whole, truth)
    assert (whole.draws["spread"] < 0.03).mean() == pytest.approx(
        0.047, abs=0.025
    )  # By quadrature.
    known.assert_same(imis.sample(model, n_draws=1000, checkpoint=tmp_path / "run"), whole)


def test_a_precision_with_a_location_is_found_and_a_noise_is_not():
    prior = {"mu": dist.Normal(0, 3), "tau": dist.Gamma(2, 1), "sd": SPREAD}
    prior["x"] = lambda p: dist.Normal(p["mu"], p["tau"] ** -0.5).expand([N])
    seen = SEEN + np.array([[-1], [0], [1]])
    model = imis.Model(prior, lambda p: dist.Normal(p["x"], p["sd"]).log_prob(seen).sum())
    with np.errstate(all="ignore"):
        target = centred(Target(model), np.random.default_rng(0))
    (centring,) = target.model.prior.centrings
    assert (centring.spread, centring.power) == (1, 1) and (centring.loadings[:, 0] == 1).all()
    x = target.prior_sample[:20]
    np.testing.assert_allclose(target.from_points(target.to_points(x)), x, atol=1e-8)


def test_a_black_box_takes_a_prior_that_reads_another():
    prior = {"s": SPREAD, "x": lambda p: dist.Normal(0, p["s"]).expand([3])}
    seen = np.linspace(-1.5, 1.5, 3)
    model = imis.BlackBoxModel(
        prior, lambda p: -0.5 * ((p["x"] - seen) ** 2 + np.log(2 * np.pi)).sum()
    )
    known.assert_evidence(imis.sample(model, n_draws=1000), limits.funnel(4)[1])


def test_a_prior_reads_only_the_names_before_it():
    with pytest.raises(ValueError, match=r"""prior\["x"\].*asks for 's'"""):
        imis.Model({"x": lambda p: dist.Normal(0, p["s"]), "s": SPREAD}, lambda p: p["x"])
