import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import imisjax as imis
from benchmarks.contenders import fhn_likelihood
from benchmarks.speed import fhn
from imisjax.climbing.curvature import negative_hessians
from imisjax.evaluation.target import Target
from tests import known

RATES = np.array([0.1, 0.5, 3.0])


def at(model, rates=RATES):
    return imis.evaluate(model, {"rate": rates})


def test_the_unrolled_solver_matches_diffrax_and_scipy(shared):
    path, c = shared / "fhn_model1.csv", np.array([0.7, 3.0, 12.0])
    table = imis.read_table(path)

    def by_scipy(c):
        def field(t, y):
            return c * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - 0.2 + 0.2 * y[1]) / c

        states = solve_ivp(
            field, (0, 20), [-1, 1], "DOP853", table["time"], rtol=1e-11, atol=1e-11
        ).y
        return stats.norm.logpdf(table[["V", "R"]], states.T, 0.05**0.5).sum()

    ours = imis.evaluate(fhn(table), {"c": c})
    np.testing.assert_allclose(ours, [by_scipy(value) for value in c], rtol=1e-4)
    np.testing.assert_allclose(ours, fhn_likelihood(path)(c), rtol=1e-4)


def test_rows_may_be_unsorted_repeated_uneven_and_missing():
    data = {"time": np.array([3, 0.1, 3, 7.5, 1]), "x": np.array([0.5, 1.9, 0.4, np.nan, 1.2])}
    table = pd.DataFrame({"Time": data["time"], " X": data["x"], "notes": list("abcde")})
    np.testing.assert_allclose(
        at(known.decay(table, t0=0)), known.decay_log_likelihood(RATES, data), rtol=1e-5
    )


def test_a_blow_up_leaves_its_neighbours_alone():
    model = known.decay(vector_field=lambda t, y, p: {"x": p["rate"] * y["x"] ** 2})
    values = at(model, np.array([0.01, 5.0, 0.02]))
    assert values[1] == -np.inf
    np.testing.assert_array_equal(values[[0, 2]], at(model, np.array([0.01, 0.02])))
    path = 2 / (1 - 0.02 * known.DECAY["time"])
    assert values[0] == pytest.approx(stats.norm.logpdf(known.DECAY["x"], path, 0.1).sum(), 1e-5)


def test_a_slow_point_is_retried_with_more_steps():
    rates = np.array([0.5, 1500.0])
    np.testing.assert_allclose(
        at(known.decay(), rates), known.decay_log_likelihood(rates), rtol=1e-5
    )


def test_a_root_of_a_state_that_starts_at_zero_has_a_gradient():
    model = known.decay(
        vector_field=lambda t, y, p: {"x": p["rate"] - jnp.sqrt(y["x"])},
        initial_state=lambda p: {"x": 0.0},
    )
    behind, ahead = Target(model).log_posterior(np.array([[-0.01], [0.01]]))
    assert Target(model).gradient(np.zeros((1, 1)))[1] == pytest.approx(
        (ahead - behind) / 0.02, rel=0.01
    )


def test_hessians_match_finite_differences():
    prior = {"rate": dist.LogNormal(0, 1), "x0": dist.Normal(2, 1)}
    target = Target(known.decay(prior=prior, initial_state=lambda p: {"x": p["x0"]}, rtol=1e-10))
    x, h = np.array([-0.6, 1.9]), 1e-3 * np.eye(2)

    def second(i, j):
        corners = x + np.array([h[i] + h[j], -h[i] - h[j], h[i] - h[j], h[j] - h[i]])
        return target.log_posterior(corners) @ [-1, -1, 1, 1] / 4e-6

    expected = [[second(i, j) for j in range(2)] for i in range(2)]
    np.testing.assert_allclose(negative_hessians(target, x[None], None)[0], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("observe", "zero"),
    [
        (lambda x: dist.Binomial(2, x / 2), 0),
        (lambda x: dist.Binomial(2, 1 + 1e-12 - x / 2), 2),
        (dist.Poisson, 0),
        (lambda x: dist.NegativeBinomial2(x, 5.0), 0),
    ],
)
def test_counts_survive_round_off_at_the_edge_of_their_support(observe, zero):
    """Long after a fast decay, the solver leaves x at about +-1e-9. Seeing none is then certain."""
    data = {"time": np.arange(5.0, 12), "x": np.full(7, zero)}
    model = known.decay(data, observe=lambda t, y, p: {"x": observe(y["x"])}, t0=0)
    np.testing.assert_allclose(at(model, np.linspace(20, 200, 30)), 0, atol=1e-6)


def test_experiments_share_parameters_but_not_conditions():
    second = {"time": np.array([11.0, 13]), "x": np.array([1.0, 0.2])}
    experiments = [
        imis.Experiment(known.DECAY, covariates={"speed": 1}),
        imis.Experiment(
            second, t0=10, covariates={"speed": 2.5}, initial_state=lambda p: {"x": 5.0}
        ),
    ]
    model = known.decay(
        experiments, vector_field=lambda t, y, p: {"x": -p["speed"] * p["rate"] * y["x"]}
    )
    extra = stats.norm.logpdf(second["x"], 5 * np.exp(-2.5 * np.outer(RATES, [1, 3])), 0.1).sum(1)
    np.testing.assert_allclose(at(model), known.decay_log_likelihood(RATES) + extra, atol=1e-3)
    for strategy in (imis.strategies.Profiling(), imis.strategies.GrowingHorizon()):
        assert np.isfinite(imis.shotgun(model, [strategy], n_starts=2)["log_posterior"]).all()


def test_switches_and_forcing_match_the_closed_form():
    """dx/dt = rate u(t) before t = 2.5, and 0 after, with u rising to 3 at t = 1.5, then level."""
    forcing = {"time": [0, 1.5, 9], "u": [0, 3, 3]}
    model = known.decay(
        imis.Experiment(known.DECAY, switches=[2.5], forcing=forcing),
        vector_field=lambda t, y, p: {"x": jnp.where(t < 2.5, p["rate"] * p["u"], 0)},
    )
    path = 2 + np.outer(RATES, [0, 1, 3.75, 5.25, 5.25, 5.25])
    np.testing.assert_allclose(
        at(model), stats.norm.logpdf(known.DECAY["x"], path, 0.1).sum(1), rtol=1e-10
    )


def test_incidence_is_the_change_since_the_preceding_time():
    data = {"time": [4, 1, 2, 2], "cases": [9, 40, 22, 25]}
    model = known.decay(
        data,
        vector_field=lambda t, y, p: {"x": p["rate"] * (100 - y["x"])},
        initial_state=lambda p: {"x": 0.0},
        observe=lambda t, y, p: {"cases": dist.Poisson(y["x"])},
        incidence=["x"],
        t0=0,
    )
    new = 100 * (np.exp(-np.outer(RATES, [2, 0, 1, 1])) - np.exp(-np.outer(RATES, data["time"])))
    np.testing.assert_allclose(
        at(model), stats.poisson.logpmf(data["cases"], new).sum(1), rtol=1e-4
    )


def test_a_first_count_with_no_interval_before_it_is_refused():
    def model(first, **options):
        data = {"time": [2, 1, 3], "x": [22.0, first, 9.0]}
        return known.decay(data, incidence=["x"], **options)

    with pytest.raises(ValueError, match=r'row 2 of column "x" is not zero.*Pass t0'):
        model(40.0)
    np.testing.assert_array_equal(at(model(np.nan)), at(model(np.nan, t0=1)))
    assert np.isfinite([at(model(0.0)), at(model(40.0, t0=0))]).all()


def test_array_states_and_columns():
    data = {"time": known.DECAY["time"], "x": np.column_stack([known.DECAY["x"]] * 2)}
    data["x"][2, 1] = np.nan
    model = known.decay(data, initial_state=lambda p: {"x": jnp.full(2, 2.0)})
    expected = sum(
        known.decay_log_likelihood(RATES, data | {"x": column}) for column in data["x"].T
    )
    np.testing.assert_allclose(at(model), expected, rtol=1e-5)


COUNTS = {"observe": lambda t, y, p: {"x": dist.Poisson(y["x"])}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vector_field": lambda t, y, p: {}}, 'no derivative for the state "x"'),
        ({"vector_field": lambda t, y, p: {"x": y["z"]}}, "asks for 'z'"),
        ({"vector_field": lambda t, y, p: {"x": 0, "z": 0}}, 'returns "z"'),
        ({"observe": lambda t, y, p: {"deaths": dist.Normal()}}, '"deaths".*columns are: time, x'),
        ({"observe": lambda t, y, p: {"x": y["x"]}}, "Return a NumPyro distribution"),
        ({"data": {"day": [1], "x": [1]}}, 'no "time" column'),
        ({"data": {"time": [0, 1], "x": [1, "low"]}}, 'row 2 of column "x" holds "low"'),
        ({"data": {"time": [0, np.nan], "x": [1, 2]}}, 'row 2 of column "time" is empty'),
        ({"data": {"time": [0, 1], "x": [1]}}, "has 1 rows"),
        ({"data": {"time": [0, 1], "x": [1, -3]}} | COUNTS, 'row 2 of column "x".*support'),
        ({"data": {"time": [0, 1], "x": [1.5, 3]}} | COUNTS, 'row 1 of column "x".*support'),
        ({"t0": 0.5}, 'row 1 of column "time" is 0, before t0'),
        ({"data": "file.csv"}, "read_table"),
        ({"solver": "rk4"}, "diffrax solver"),
        (
            {"data": imis.Experiment(known.DECAY, doses={"gut": {1: 1}})},
            '"gut", which is not a state',
        ),
        ({"data": imis.Experiment(known.DECAY, forcing={"time": [0, 1], "u": [1, 1]})}, "cover"),
    ],
)
def test_a_bad_ode_is_refused_before_sampling(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        known.decay(**change)


def test_replicates_differ_by_row_and_are_censored_either_way():
    time, seen = np.array([1.0, 1, 2, 3, 3]), np.array([1.1, 1.5, 0.7, 0.5, 0.2])
    sd, below, above = np.array([0.1, 0.3, 0.2, 0.1, 0.4]), np.eye(5)[3], np.eye(5)[1]
    model = known.decay(
        {"time": time, "low": seen, "high": seen, "sd": sd, "below": below, "above": above},
        t0=0,
        by_row=["sd", "below", "above"],
        observe=lambda t, y, p: {
            "low": dist.LeftCensoredDistribution(dist.Normal(y["x"], p["sd"]), p["below"]),
            "high": dist.RightCensoredDistribution(dist.Normal(y["x"], p["sd"]), p["above"]),
        },
    )
    d = stats.norm(2 * np.exp(-0.5 * time), sd)
    exact = np.where(below, d.logcdf(seen), d.logpdf(seen))
    exact += np.where(above, d.logsf(seen), d.logpdf(seen))
    assert imis.evaluate(model, {"rate": [0.5]})[0] == pytest.approx(exact.sum(), abs=1e-4)


def test_a_long_table_with_any_labels_becomes_experiments():
    table = {
        "id": ["007", "Zoë", "007", "Zoë"],
        "what": ["x", "x", "half", "x"],
        "time": [1.0, 1, 2, 3],
        "value": [1.0, 0.4, 0.3, 0.1],
    }
    model = known.decay(
        imis.Experiment.from_long(table, subject="id", measured="what", t0=0),
        prior={"rate": dist.LogNormal(np.zeros(2), 1)},
        vector_field=lambda t, y, p: {"x": -p["rate"][p["id"]] * y["x"]},
        observe=lambda t, y, p: {"x": dist.Normal(y["x"], 1), "half": dist.Normal(y["x"] / 2, 1)},
    )
    exact = stats.norm.logpdf(table["value"], [2, 2, 1, 2] * np.exp([-0.5, -1.5, -1, -4.5])).sum()
    assert imis.evaluate(model, {"rate": [[0.5, 1.5]]})[0] == pytest.approx(exact, abs=1e-5)
