"""Models and data that could be taken for something that the user did not mean."""

import datetime
import os
import random
import stat
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import openpyxl
import pandas as pd
import pytest
import xlwt
from numpyro.contrib.control_flow import scan
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from scipy import stats

import imisjax as imis
from benchmarks import problems
from imisjax.strategies import Gradient
from tests import known

FACTORISING = """
import jax, jax.numpy as jnp, numpy as np, numpyro.distributions as dist
jax.config.update("jax_enable_x64", True)
jnp.zeros(1).block_until_ready()  # JAX starts first.
import imisjax as imis
from scipy import stats

def kernel(a, n):
    t = np.linspace(0, 5, n)
    return jnp.exp(-((t[:, None] - t) ** 2) / a) + 0.1 * jnp.eye(n)

y, a = np.sin(np.arange(70.0)), np.linspace(0.5, 2, 2048)
def by_solving(p):
    return -y @ jnp.linalg.solve(kernel(p["a"], 70), y) - jnp.linalg.eigvalsh(kernel(p["a"], 70))[0]
values = imis.evaluate(imis.Model({"a": dist.LogNormal()}, by_solving), {"a": a})
last = np.asarray(kernel(2.0, 70))
assert np.isclose(values[-1], -y @ np.linalg.solve(last, y) - np.linalg.eigvalsh(last)[0])

def latent(p):
    return dist.Normal(jnp.linalg.cholesky(kernel(p["a"], 11)) @ p["z"], 0.5).log_prob(y[:11]).sum()
model = imis.Model({"a": dist.LogNormal(0, 0.3), "z": dist.Normal(np.zeros(11), 1)}, latent)
result = imis.sample(model, n_draws=1000)
assert result.converged and not any("z[" in w or "direction" in w for w in result.warnings)
"""


@pytest.mark.once
def test_linear_algebra_does_not_deadlock_and_latents_draw_no_warning(python):
    known.output_of(python("-c", FACTORISING))


def test_a_limit_that_is_not_reached_changes_no_verdict():
    spent = imis.sample(known.two_peaks()).n_evaluations
    result = imis.sample(known.two_peaks(), max_evaluations=int(1.3 * spent))
    assert result.converged and not any("cut short" in w for w in result.warnings)


def test_a_climb_that_a_limit_stops_comes_back_as_its_best_point():
    result = imis.sample(problems.rosenbrock(4), imis.Auto([Gradient()]), max_evaluations=2000)
    stopped = result.candidates.query("ended == 'interrupted'")
    starts = stopped[[f"start x[{i}]" for i in range(4)]].to_numpy()
    before = imis.evaluate(problems.rosenbrock(4), {"x": starts}) - 4 * np.log(10)
    assert len(stopped) and (stopped["log_posterior"] > before).all()


def test_a_run_that_did_not_converge_raises_a_python_warning():
    with pytest.warns(imis.NotConvergedWarning, match="max_evaluations"):
        imis.sample(known.conjugate(), max_evaluations=1500)


def test_a_vague_prior_draws_no_warning_and_numpy_leaks_none():
    model = imis.Model(
        {"sd": dist.HalfNormal(1e3)}, lambda p: dist.Normal(0, p["sd"]).log_prob(known.Y).sum()
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert imis.sample(model).warnings == []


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


@pytest.mark.parametrize(
    "noise", [np.random.rand, random.random, lambda: np.random.default_rng().normal(size=3)]
)
def test_random_numbers_that_tracing_would_freeze_are_refused(noise):
    with pytest.raises(ValueError, match="random"):
        imis.Model({"x": dist.Normal()}, lambda p: -jnp.sum((p["x"] - noise()) ** 2))


def test_a_write_out_of_range_draws_a_warning():
    prior = {"x": dist.Normal(np.zeros(3), 1)}
    model = imis.Model(prior, lambda p: jnp.zeros(2).at[jnp.arange(3)].add(p["x"]).sum())
    assert any("write there is dropped" in warning for warning in imis.sample(model).warnings)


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


@pytest.mark.parametrize(
    ("prior", "shape"),
    [
        (dist.Beta(0.05, 0.05), ()),
        (dist.Gamma(0.002, 1.0), ()),
        (dist.Dirichlet(np.full(3, 0.02)), (3,)),
    ],
    ids=["Beta", "Gamma", "Dirichlet"],
)
def test_a_prior_keeps_its_mass_or_says_so(prior, shape):
    result = imis.sample(imis.Model({"a": prior}, lambda p: jnp.zeros(())))
    assert result.draws["a"].shape[1:] == shape
    if not any("floating point" in warning for warning in result.warnings):
        known.assert_evidence(result, 0.0, slack=0.02)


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

    assert any("b stayed" in w for w in imis.sample(imis.from_numpyro(with_param)).warnings)
    exact = stats.norm.logpdf(known.Y, 0.5 * np.r_[0, known.Y[:-1]]).sum()
    assert imis.evaluate(imis.from_numpyro(with_scan), {"a": [0.5]})[0] == pytest.approx(exact)


def test_a_reading_from_after_a_bolus_is_named():
    data = imis.Experiment(known.DECAY, doses={"x": {0: 2.0}})
    result = imis.sample(known.decay(data, initial_state=lambda p: {"x": 0.0}))
    assert any("before the dose" in warning for warning in result.warnings)


def test_incidence_over_a_burn_in_is_named():
    model = known.decay(t0=-50, incidence=["x"], vector_field=lambda t, y, p: {"x": p["rate"]})
    assert any("burn-in" in warning for warning in imis.sample(model).warnings)


def test_one_calendar_serves_data_forcing_doses_and_t0():
    def model(clock):
        days = np.array([-9.0, 3, 20])
        experiment = imis.Experiment(
            {"time": [clock(day) for day in range(6)], "x": known.DECAY["x"]},
            t0=clock(-2),
            doses={"x": {clock(2): 1.0}},
            forcing={"time": [clock(day) for day in days], "warmth": [1.0, 2.0, 0.5]},
        )
        return known.decay(
            experiment, vector_field=lambda t, y, p: {"x": -p["rate"] * p["warmth"] * y["x"]}
        )

    def date(day):
        return datetime.date(2024, 2, 27) + datetime.timedelta(day)

    values = [
        imis.evaluate(model(c), {"rate": [0.4]}) for c in (float, date, lambda d: str(date(d)))
    ]
    np.testing.assert_allclose(values[1:], [values[0]] * 2, rtol=1e-12)


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_durations_of_any_unit_are_days(unit):
    times = pd.to_timedelta(known.DECAY["time"], "D").as_unit(unit)
    value = imis.evaluate(known.decay(pd.DataFrame(known.DECAY | {"time": times})), {"rate": [0.4]})
    np.testing.assert_allclose(value, known.decay_log_likelihood([0.4]), atol=1e-4)


def test_forcing_at_a_knot_is_the_tables_own_value():
    table = {"time": np.array([0, 0.3, 0.7, 2.2, 3.1]), "x": np.array([49.0, 3, 0, 107, 23])}
    model = known.decay(
        imis.Experiment(table, forcing={"time": table["time"], "n": table["x"]}),
        observe=lambda t, y, p: {"x": dist.Normal(p["n"], 1e-20)},
    )
    value = imis.evaluate(model, {"rate": [1.0]})[0]
    assert value == pytest.approx(5 * stats.norm.logpdf(0, 0, 1e-20))


def workbook(path, rows, change=lambda book: None):
    book = openpyxl.Workbook()
    change(book)
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_workbooks_as_people_keep_them(tmp_path):
    days = [datetime.datetime(2024, 3, 1), datetime.datetime(2024, 3, 5, 12), "14/03/2024"]
    rows = [["time", "y"], *zip(days, [1.125, "2,5", 3], strict=True)]
    path = workbook(
        tmp_path / "mac.xlsx", rows, lambda book: setattr(book, "epoch", CALENDAR_MAC_1904)
    )
    assert imis.read_table(path, decimal=",").to_numpy().tolist() == [
        [0, 1.125],
        [4.5, 2.5],
        [13, 3],
    ]

    book = openpyxl.load_workbook(workbook(path, [["time", "y"], [1, 5], [None, 6], [2, 7]]))
    book.active.merge_cells("A2:A3")
    book.save(path)
    assert imis.read_table(path)["time"].tolist() == [1, 1, 2]

    with pytest.raises(ValueError, match="formula"):
        imis.read_table(workbook(path, [["time", "y"], [0, 1], ["=A2+1", 2]]))

    sheet = (old := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate([["time", "y"], [0, 1.5], [2, 2.5]]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    old.save(tmp_path / "old.xls")
    assert imis.read_table(tmp_path / "old.xls").to_numpy().tolist() == [[0, 1.5], [2, 2.5]]


def test_a_masked_cell_is_not_observed():
    masked = np.ma.masked_greater(known.DECAY["x"], 2)
    value = imis.evaluate(known.decay(known.DECAY | {"x": masked}), {"rate": [0.4]})
    exact = known.decay_log_likelihood([0.4], known.DECAY | {"x": masked.filled(np.nan)})
    np.testing.assert_allclose(value, exact, atol=1e-4)


@pytest.mark.parametrize(
    ("n", "mean", "x64"), [(1e15, 30, True), (1e12, 3e11, True), (1e6, 50, False)]
)
def test_a_binomial_of_many_trials(n, mean, x64):
    with jax.enable_x64(x64):
        draws = np.asarray(
            imis.random.binomial(jax.random.key(0), jnp.full(20_000, n), mean / n), float
        )
    sd = stats.binom.std(int(n), mean / n)
    assert abs(draws.mean() - mean) < 4 * sd / 20_000**0.5
    assert draws.std() == pytest.approx(sd, rel=0.03)


POOL = """
import os
from concurrent.futures import ProcessPoolExecutor
import imisjax as imis

TABLE = None

def load(value):
    global TABLE
    TABLE = value

def log_likelihood(p):
    if not os.path.exists(__file__ + ".died"):
        open(__file__ + ".died", "w").close()
        os._exit(1)
    return TABLE["height"] + p["a"]

if __name__ == "__main__":
    import numpyro.distributions as dist
    with ProcessPoolExecutor(1, initializer=load, initargs=({"height": 7.0},)) as pool:
        model = imis.BlackBoxModel({"a": dist.Normal()}, log_likelihood)
        print(*imis.evaluate(model, {"a": [1.0, 2.0]}, executor=pool))
"""


def test_a_pool_keeps_its_initializer_through_the_loss_of_a_worker(python, tmp_path):
    (tmp_path / "pool.py").write_text(POOL)
    assert known.output_of(python(tmp_path / "pool.py")).split() == ["8.0", "9.0"]


def test_a_resaved_result_keeps_its_file_mode(tmp_path):
    result, path = imis.sample(known.conjugate()), tmp_path / "fit.nc"
    result.save(path)
    os.chmod(path, 0o640)
    result.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_cache_entry_without_its_time_stamp_stops_no_write(python, tmp_path):
    (tmp_path / "orphan-cache").write_bytes(b"x")
    code = (
        "import imisjax as i; from tests import known; i.evaluate(known.conjugate(), {'mu': [0.]})"
    )
    known.output_of(
        python("-W", "error::UserWarning", "-c", code, env={"IMISJAX_CACHE": str(tmp_path)})
    )
    assert any(path.name != "orphan-cache" for path in tmp_path.rglob("*-cache"))
