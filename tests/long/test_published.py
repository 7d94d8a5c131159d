"""The paper's problems and the standard ones, against their reference answers."""

import numpy as np
import pandas as pd
import pytest

import imisjax as imis
from benchmarks import problems
from imisjax.examples import EXAMPLES
from imisjax.strategies import NLS, GrowingHorizon, Profiling, TwoStage
from tests import known


@pytest.mark.parametrize(
    "name",
    [
        "fhn-one",
        "fhn-full",
        "eyam",
        "lynx-hare",
        "eight-schools",
        "eggbox",
        "log-gamma",
        "far-gaussian",
    ],
)
def test_auto_is_right(shared, name):
    problem = problems.standard(shared)[name]
    result = imis.sample(problem.model(), n_draws=10_000)
    assert problems.faults(result, problem.reference()) == []
    if name == "eyam":
        assert sum(mode.mass > 0.01 for mode in result.modes) == 1
    if name == "fhn-one":
        assert any(abs(mode.location["c"] - 11.971) < 0.01 for mode in result.modes)


@pytest.mark.parametrize("name", ["fhn-one", "eyam"])
def test_shopt_is_right_at_the_papers_settings(shared, name):
    """`benchmarks.paper` runs the others."""
    problem = problems.standard(shared)[name]
    result = imis.sample(problem.model(), EXAMPLES[name].method("shopt"), n_draws=10_000)
    assert problems.faults(result, problem.reference()) == []


def test_opt_is_trapped_as_in_the_paper(shared):
    model = problems.standard(shared)["fhn-one"].model()
    result = imis.sample(model, EXAMPLES["fhn-one"].method("opt"), n_draws=10_000)
    assert result.converged and result.draws["c"].mean() == pytest.approx(11.971, abs=0.01)


def test_opt_is_trapped_at_one_integer_or_two_on_eyam(shared):
    result = imis.sample(problems.standard(shared)["eyam"].model(), EXAMPLES["eyam"].method("opt"))
    assert len(np.unique(result.draws["I0"])) <= 2  # The posterior spreads from 3 to 7.


@pytest.mark.parametrize(
    ("strategy", "c"),
    [(TwoStage(), 3), (Profiling(), 3), (GrowingHorizon(), 3), (NLS(), 11.97)],
    ids=str,
)
def test_each_strategy_alone(shared, strategy, c):
    table = imis.shotgun(problems.standard(shared)["fhn-one"].model(), [strategy], n_starts=9)
    assert table["c"].median() == pytest.approx(c, rel=0.1)


def test_profiling_needs_no_column_for_a_hidden_state(shared):
    table = imis.read_table(shared / "fhn_model1.csv").assign(R=np.nan)
    model = EXAMPLES["fhn-one"].model(table)
    assert imis.shotgun(model, [Profiling()], n_starts=6)["c"].median() == pytest.approx(3, rel=0.1)
    with pytest.raises(ValueError, match='TwoStage does not fit.*"R" is not observed'):
        imis.shotgun(model, [TwoStage()])


def test_the_eyam_file_as_published(shared):
    raw = imis.read_table(shared / "eyam_as_published.csv", columns=["time", "S", "I", "R"])
    np.testing.assert_array_equal(raw[["time", "I", "R"]], imis.read_table(shared / "eyam.csv"))


def test_the_quick_benchmark_runs_on_simulated_data(python, tmp_path):
    arguments = "--quick", "--data-dir", tmp_path, "--out-dir", tmp_path
    arguments += "--problems", "fhn-one", "eyam"
    assert "simulated data" in known.output_of(python("-m", "benchmarks.paper", *arguments))
    table = pd.read_csv(tmp_path / "paper.csv")
    assert table["problem"].nunique() == 2 and {"IMIS", "Opt", "ShOpt"} < set(table["method"])
