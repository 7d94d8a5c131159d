from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import imisjax as imis
from imisjax.climbing.climbs import climb
from imisjax.evaluation.target import Target
from imisjax.methods import paper
from imisjax.methods.base import Context
from imisjax.strategies import (
    NLS,
    Candidates,
    Conditional,
    Estimator,
    Evolution,
    Gradient,
    Strategy,
)
from tests import known


def test_the_running_sum_is_the_papers_mixture_density():
    context = Context(Target(known.conjugate()), 100, np.random.default_rng(0))
    state = paper.initial_stage(context, 300, 1, "importance")
    for _ in range(3):
        state = paper.importance_stage(context, state, 50)
    x, normals = state.particles.x, state.components
    density = 300 * stats.norm.pdf(x[:, 0], 0, 2) + 50 * stats.norm.pdf(
        x, normals.means[:, 0], normals.factors[:, 0, 0]
    ).sum(1)
    np.testing.assert_allclose(state.particles.log_cover, np.log(density))


def test_max_iterations_is_not_convergence():
    result = imis.sample(known.conjugate(), imis.IMIS(batch_size=50, max_iterations=2))
    assert not result.converged and len(result.history) == 3
    assert "max_iterations" in result.warnings[0]


def test_max_seconds_ends_with_the_result_so_far():
    result = imis.sample(known.conjugate(), max_seconds=1e-9)
    assert not result.converged and "max_seconds" in result.warnings[0]


@dataclass(frozen=True)
class Useless(Strategy):
    def propose(self, target, starts, rng):
        x = starts + 50
        x[0] = np.nan
        return Candidates(x, "gave up")


@pytest.mark.parametrize("method", [imis.Auto, imis.ShOpt])
def test_a_bad_strategy_cannot_bias_the_answer(method):
    result = imis.sample(known.conjugate(), method(strategies=[Useless()]))
    known.assert_conjugate(result)
    assert set(result.candidates["ended"]) == {"failed", "gave up"}


def test_the_shotgun_reports_each_start_and_strategy():
    moments = Estimator(lambda start: {"mu": known.Y.mean()})
    table = imis.shotgun(known.conjugate(), [Gradient(), Evolution(), moments], n_starts=4)
    ends = table.groupby("strategy")["mu"]
    assert (ends.size() == 4).all()
    np.testing.assert_allclose(
        ends.mean()[["Gradient", "Evolution", "Estimator"]],
        [known.MEAN, known.MEAN, known.Y.mean()],
        atol=0.02,
    )
    expected = stats.norm.logpdf(table["mu"], 0, 2) + imis.evaluate(known.conjugate(), table)
    np.testing.assert_allclose(table["log_posterior"], expected)


def test_what_an_estimator_leaves_out_is_filled_in():
    prior = {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1)}
    model = imis.Model(prior, lambda p: dist.Normal(p["a"] + p["b"], 1).log_prob(3.0))
    table = imis.shotgun(model, [Estimator(lambda start: {"a": 2.0})], n_starts=2)
    np.testing.assert_allclose(table[["a", "b"]], [[2, 0.5]] * 2, atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: imis.sample(m, imis.ShOpt(strategies=[NLS()])), "NLS does not fit.*ODEModel"),
        (lambda m: imis.sample(m, imis.Auto([Conditional("mu", [1])])), '"mu" is not an integer'),
        (lambda m: imis.sample(m, imis.Auto), "method must be"),
        (lambda m: imis.sample(m, n_draws=0), "n_draws"),
        (lambda m: imis.sample(m, seed=1.5), "seed"),
        (lambda m: imis.IMIS(batch_size=-1), "batch_size"),
        (lambda m: imis.ShOpt(strategies=[NLS]), "strategies must be"),
        (lambda m: imis.shotgun(m, [Estimator(lambda s: {"nu": 1})]), "some or all of: mu"),
    ],
)
def test_a_bad_call_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(known.conjugate())


def test_a_likelihood_that_is_zero_on_the_whole_bulk_of_the_prior():
    model = imis.Model({"x": dist.Normal(0, 1)}, lambda p: jnp.where(p["x"] > 6, 0.0, -jnp.inf))
    result = imis.sample(model)
    known.assert_evidence(result, stats.norm.logsf(6))
    assert result.converged and "prior's tail" in " ".join(result.warnings)


def test_a_ridge_is_one_mode_and_a_warning():
    prior = {"a": dist.LogNormal(0, 1), "b": dist.LogNormal(0, 1)}
    result = imis.sample(
        imis.Model(prior, lambda p: dist.Normal(jnp.log(p["a"] * p["b"]), 0.01).log_prob(1.0))
    )
    known.assert_evidence(result, stats.norm.logpdf(1, 0, np.sqrt(2.0001)))
    assert result.converged and len(result.modes) == 1
    assert "combination of a, b" in " ".join(result.warnings)


def banana(p):
    """A density, over the prior N(0, 30) that goes with it. So the evidence is 1."""
    bend = (p["b"] - 0.1 * (p["a"] ** 2 - 100)) / 0.3
    return np.log(300) - 0.5 * (bend**2 + (p["a"] / 10) ** 2 - (p["a"] ** 2 + p["b"] ** 2) / 900)


def test_a_climb_with_no_gradient_goes_along_a_bent_ridge_to_its_top():
    prior, a = {"a": dist.Normal(0, 30), "b": dist.Normal(0, 30)}, np.linspace(-20, 20, 50)
    target = Target(imis.BlackBoxModel(prior, banana, vectorized=True))
    starts = target.from_points({"a": a, "b": 0.1 * (a**2 - 100) + 1})
    tops = target.to_points(climb(target, starts, np.random.default_rng(0)).x)
    assert tops["a"] == pytest.approx(0, abs=1)  # A tenth of its sd.
