"""Studies written in Python are read as their authors meant them, or the authors are told."""

import dataclasses
import datetime
import json
import pickle
from concurrent.futures import Executor, Future

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from scipy import stats

import imisjax as imis
from imisjax.evaluation.budget import Budget
from imisjax.plot.style import literal
from tests import known
from tests.test_engines import OURS, assert_follows, one_state, zeros


def level_at(model, a=1.0):
    """Of a state that is seen once, against zero."""
    return np.sqrt(-2 * imis.evaluate(model, {"a": [a]})[0] - np.log(2 * np.pi))


# Times, clocks and steady states


@pytest.mark.parametrize("engine", OURS)
def test_times_that_differ_by_rounding_are_one_time(engine):
    doses = {"x": imis.Dose(0, lambda p: p["a"], every=0.7, count=5)}
    assert level_at(one_state(lambda t, x, p: 0.0, zeros(2.1, doses=doses), engine=engine)) == (
        pytest.approx(3)
    )


def test_a_row_sees_a_change_that_rounding_puts_after_it():
    model = one_state(lambda t, x, p: 0.0, zeros(0.3, changes={0.1 + 0.2: {"x": 4.0}}))
    assert level_at(model) == pytest.approx(4)


@pytest.mark.parametrize(("engine", "stiffness"), [("native", 1.0), ("native", 1e7), ("jax", 1.0)])
def test_a_pulse_on_a_clock_whose_speed_is_fitted(engine, stiffness):
    def field(t, y, p):
        pulse = 50.0 * ((y["age"] > 30) & (y["age"] < 30.02))
        return {"age": p["a"], "fast": stiffness * (pulse - y["fast"]), "x": y["fast"]}

    model = imis.ODEModel(
        {"a": dist.Normal(1, 0.1)},
        field,
        lambda p: {"age": 0.0, "fast": 0.0, "x": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["x"], 1)},
        zeros(100.0),
        engine=engine,
    )
    assert_follows(model, lambda a: 1 / a)


@pytest.mark.parametrize(
    "when",
    [lambda x: (x > 2) & (x < 2.001), lambda x: jnp.minimum(x - 2, 2.001 - x)],
    ids=["truth", "level"],
)
def test_an_event_in_a_narrow_window_of_a_state(when):
    event = imis.Event(lambda t, y, p: when(y["x"]), lambda t, y, p: {"x": 4.0})
    model = one_state(lambda t, x, p: x / 9, zeros(9.0), 1.0, events=[event])
    assert level_at(model) == pytest.approx(2 * np.e, rel=1e-4)


@pytest.mark.parametrize("later", [lambda t: 3 * jnp.tanh(t), lambda t: 3.0 * (jnp.sin(t) > 0.5)])
def test_a_steady_start_has_the_inputs_of_t0(later):
    model = one_state(lambda t, x, p: 2 + later(t) - x, zeros(0.0, steady_state=True))
    assert level_at(model) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(("start", "right"), [(1e-30, 1.0), (0.0, 0.0)])
def test_a_steady_state_is_the_one_that_the_start_leads_to(start, right):
    model = imis.ODEModel(
        {"a": dist.Normal(1, 0.1)},
        lambda t, y, p: {"other": 1 - y["other"], "x": p["a"] * y["x"] * (1 - y["x"])},
        lambda p: {"other": 5.0, "x": start},
        lambda t, y, p: {"x": dist.Normal(y["x"], 1)},
        zeros(np.inf),
    )
    assert level_at(model) == pytest.approx(right, abs=1e-5)


@pytest.mark.parametrize("engine", OURS)
def test_a_store_that_drains_at_a_power_of_itself_stays_empty(engine):
    model = one_state(lambda t, x, p: -(x**0.3), zeros(5.0), 1.0, engine=engine)
    assert level_at(model) == pytest.approx(0, abs=1e-6)


def test_a_tiny_state_beside_a_large_one_keeps_its_digits():
    model = imis.ODEModel(
        {"a": dist.Normal(1, 0.1)},
        lambda t, y, p: {"big": 0.0, "x": -p["a"] * y["x"]},
        lambda p: {"big": 1e6, "x": 1e-24},
        lambda t, y, p: {"x": dist.Normal(1e26 * y["x"], 1)},
        zeros(5.0),
    )
    assert level_at(model) == pytest.approx(100 * np.exp(-5), rel=1e-4)


def test_a_controllers_jump_times_are_the_models_after_a_dose():
    controller = diffrax.PIDController(1e-8, 1e-10, jump_ts=jnp.array([7.0]))
    model = one_state(
        lambda t, x, p: jax.scipy.stats.norm.pdf(t, 7, 0.01),
        zeros(10.0, doses={"x": {2: 1.0}}),
        stepsize_controller=controller,
    )
    assert level_at(model) == pytest.approx(2, abs=1e-3)


def test_a_second_fit_has_its_own_shares_of_what_is_left():
    budget = Budget(max_evaluations=1000)
    budget.spend(400)
    assert budget.begin_again()
    with budget.up_to(0.25):
        assert budget.spend(1000) == 150
    assert not budget.begin_again()


# Doses


def test_an_infusion_keeps_the_amount_that_it_began_with():
    dose = imis.Dose(0, lambda p: p["weight"], duration=2.0, every=3.0, count=2)
    data = zeros(9.0, covariates={"weight": 1.0}, changes={1: {"weight": 5.0}}, doses={"x": dose})
    assert level_at(one_state(lambda t, x, p: 0.0, data)) == pytest.approx(6)


def test_subjects_share_the_code_of_their_doses_and_keep_their_own_numbers():
    def subject(i):
        dose = imis.Dose(i / 9, 1.0 + i, duration=lambda p: p["a"] * 0, every=1.0, count=2 + i)
        return zeros(30.0, doses={"x": [imis.Dose(0, 1.0, duration=0.5 + i), dose]})

    model = one_state(lambda t, x, p: 0.0, [subject(i) for i in range(4)], max_steps=20)
    right = stats.norm.logpdf([1 + (1 + i) * (2 + i) for i in range(4)]).sum()
    assert imis.evaluate(model, {"a": [1.0]})[0] == pytest.approx(right)
    assert sum(not callable(kind.duration) for kind in model._functions.catalogue.moving) == 1


def dated(first):
    return {"time": pd.date_range(first, periods=3), "x": np.zeros(3)}


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (zeros(9.0, doses={"x": imis.Dose(lambda p: p["a"] - 1, 1.0)}), {}, "before t0"),
        (zeros(9.0, covariates={"lag": 1.0}, changes={2: {"lag": 3.0}},
               doses={"x": imis.Dose(lambda p: p["lag"], 1.0)}), {}, "depends on lag"),
        (zeros(9.0, doses={"x": {datetime.timedelta(hours=6): 1.0}}), {}, "counted in days"),
        ([dated("2024-01-01"), dated("2024-02-01")], {}, "own first date"),
        ({"time": range(1, 7), "x": [np.nan, 0] * 3}, {"t0": 0, "incidence": "x"}, "longer"),
    ],
)  # fmt: skip
def test_a_second_natural_reading_is_remarked_on(data, options, words):
    assert words in " ".join(one_state(lambda t, x, p: t, data, **options).remarks)


def test_a_new_experiment_says_what_it_borrows_and_drops():
    fitted = [zeros(1.0, covariates={"kg": kg}, steady_state=True) for kg in (60.0, 80.0)]
    model, point = one_state(lambda t, x, p: p["kg"] - x, fitted), {"a": np.ones(300)}

    def noise(**conditions):
        new = imis.Experiment({"time": [1.0]}, **conditions)
        return imis.predict(model, point, experiment=new).observations["x"][:, 0]

    with pytest.warns(UserWarning, match="takes kg"):
        one = noise(steady_state=False)
    with pytest.warns(UserWarning, match="steady state"):
        other = noise(covariates={"kg": 70.0})
    assert abs(np.corrcoef(one, other)[0, 1]) < 4 / 300**0.5
    with pytest.raises(ValueError, match='no forcing "Kg"'):
        noise(forcing={"time": [0, 1], "Kg": [1, 1]})


# Censoring


@pytest.mark.parametrize(
    ("ours", "scipys", "low", "high"),
    [
        (dist.Normal(1, 0.1), stats.norm(1, 0.1), -9.0, 9.0),
        (dist.LogNormal(0, 0.1), stats.lognorm(0.1), 0.01, 9.0),
        (dist.Laplace(0, 0.1), stats.laplace(0, 0.1), -9.0, 9.0),
        (dist.Weibull(2.0, 3.0), stats.weibull_min(3, scale=2), 1e-9, 9.0),
        (dist.Gamma(2.0, 9.0), stats.gamma(2, scale=1 / 9), 1e-9, 9.0),
        (dist.Poisson(3.0), stats.poisson(3), 0, 50),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_censored_reading_costs_its_whole_tail(ours, scipys, low, high):
    def log_likelihood(p):
        below = dist.LeftCensoredDistribution(ours, True).log_prob(low)
        return p["w"] * below + dist.RightCensoredDistribution(ours, 1).log_prob(high)

    found = imis.evaluate(imis.Model({"w": dist.Normal()}, log_likelihood), {"w": [0.0, 1.0]})
    assert found == pytest.approx(scipys.logsf(high) + np.array([0, scipys.logcdf(low)]))


def test_an_interval_far_out_and_flags_that_are_empty_or_unknown():
    def model(flags):
        def observe(t, y, p):
            return {"x": dist.IntervalCensoredDistribution(dist.Normal(0, 1), False, p["open"])}

        data = {"time": [0, 1], "x": [[20, 21], [1e-9, 2e-9]], "open": flags}
        return known.decay(data, observe=observe, by_row=["open"])

    right = stats.norm.logsf(20) + np.log(1e-9 * stats.norm.pdf(0))
    assert imis.evaluate(model([0, 0]), {"rate": [1.0]})[0] == pytest.approx(right, abs=1e-5)
    with pytest.raises(ValueError, match='flag "open" holds 2'):
        model([1, 2])


# Priors


@pytest.mark.parametrize(
    ("given", "same"),
    [
        (dist.TruncatedNormal(0, 1, low=20, high=21), stats.truncnorm(20, 21)),
        (stats.truncnorm([-np.inf, 1], [-9, np.inf]), None),
        (stats.exp(stats.truncate(2 * stats.Normal() + 1, ub=0)), None),
        (abs(stats.Normal(sigma=2)), stats.halfnorm(0, 2)),
    ],
    ids=["deep", "mixed", "composed", "folded"],
)
def test_a_prior_is_the_distribution_that_was_given(given, same):
    model = imis.BlackBoxModel({"x": given}, lambda p: 0.0)
    shares = (same or given).cdf(imis.sample(model, imis.Resampling(2000), n_draws=2000).draws["x"])
    assert np.min(stats.kstest(shares, "uniform").pvalue) > 1e-4


def test_priors_of_one_family_keep_their_own_arguments_and_places():
    prior = {
        "a": stats.loguniform(1, 9), "n": stats.poisson(3), "b": stats.gamma(0.5),
        "c": stats.loguniform(20, 30), "d": stats.gamma(4), "e": stats.gamma(0.2, scale=9),
    }  # fmt: skip
    draws = imis.sample(imis.Model(prior, lambda p: 0.0), imis.Resampling(4000)).draws
    for name in "abcde":
        assert stats.kstest(draws[name], prior[name].cdf).pvalue > 1e-4


# Derived quantities, simulators and comparisons


def test_derived_quantities_get_the_checks_of_a_likelihood():
    def fit(derived):
        model = imis.Model({"x": dist.Normal(np.zeros(2))}, lambda p: 0.0, derived=derived)
        return imis.sample(model, imis.Resampling(500), n_draws=500)

    assert fit(lambda p: {"u": np.random.rand()}).derived["u"].std() == pytest.approx(
        0.29, abs=0.04
    )
    with pytest.raises(IndexError, match="derived"):
        fit(lambda p: {"third": p["x"][jnp.array([2])]})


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


def test_fits_of_other_data_or_without_convergence_are_compared_with_a_warning():
    def fit(y, mask):
        def model():
            mean = numpyro.sample("mean", dist.Normal())
            numpyro.sample("y", dist.Normal(mean).mask(mask), obs=y)

        return imis.sample(imis.from_numpyro(model), imis.Resampling(), n_draws=100)

    whole, part = fit(known.Y, known.Y > 0), fit(known.Y, known.Y > 1)
    with pytest.warns(UserWarning, match="not of the same data"):
        imis.compare({"whole": whole, "part": part})
    with pytest.warns(UserWarning, match='"short" did not converge'):
        imis.compare({"whole": whole, "short": dataclasses.replace(whole, converged=False)})


# Executors, files and labels


class Forgetful(Executor):
    """Three workers in turn, each with a memory of its own, and a count of what they are sent."""

    def __init__(self):
        self.memories, self.n_bytes = [{}, {}, {}], 0

    def submit(self, function, *arguments):
        self.memories.append(self.memories.pop(0))
        self.n_bytes += len(pickle.dumps(arguments))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("imisjax.evaluation.worker._kept", self.memories[0])
            (future := Future()).set_result(function(*arguments))
        return future


def test_a_large_function_reaches_each_worker_a_few_times_in_a_whole_run():
    table, pool = np.zeros(2**16), Forgetful()
    model = known.black_box(lambda p: table[0] + known.plain_log_likelihood(p))
    known.assert_conjugate(imis.sample(model, executor=pool))
    assert pool.n_bytes < 20 * table.nbytes


OWN_EXECUTOR = """
import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor

STATE, offset = {}, 0.0

def set_up():
    global late
    STATE["scale"], late = 3.0, 10.0

def log_likelihood(p):
    return STATE["scale"] * p["x"] + late + offset

class Own(Executor):
    def __init__(self, pool):
        self.submit = pool.submit

if __name__ == "__main__":
    import imisjax as imis, numpyro.distributions as dist
    offset = 100.0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), set_up) as pool:
        model = imis.BlackBoxModel({"x": dist.Normal()}, log_likelihood)
        print(*imis.evaluate(model, {"x": [2.0]}, executor=Own(pool)))
"""


def test_a_worker_sees_what_its_initializer_and_the_script_have_each_set(python, tmp_path):
    (tmp_path / "own.py").write_text(OWN_EXECUTOR)
    assert known.output_of(python(tmp_path / "own.py")).strip() == "116.0"


def test_a_fit_in_32_bits_within_a_process_of_64():
    with jax.enable_x64(False):
        values = imis.evaluate(known.conjugate(), {"mu": np.full(2000, 0.5)})
    assert values == pytest.approx(known.plain_log_likelihood({"mu": 0.5}), rel=1e-5)


def test_numbers_that_json_lacks_are_saved_strictly_and_come_back(tmp_path):
    result = imis.sample(known.conjugate(), imis.Resampling(100), n_draws=10)
    dataclasses.replace(result, pareto_k=np.inf).save(tmp_path / "fit.nc")
    with xarray.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        json.loads(tree.attrs["imisjax"], parse_constant=pytest.fail)
    assert imis.load(tmp_path / "fit.nc").pareto_k == np.inf


def test_names_that_differ_anywhere_have_labels_that_differ():
    names = ["a" * n + digit + "b" * n for n in (5, 25, 90) for digit in "12"]
    assert len(set(map(literal, names))) == 6
