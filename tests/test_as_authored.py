"""PEtab and SBML mean what their specifications say. The right values are closed forms."""

import numpy as np
import pytest
from scipy import stats

import imisjax as imis
from benchmarks.formats import at_nominal
from tests.authored import petab, value_of, write_sbml

X = np.exp(-1)
ROWS = "observableId|simulationConditionId|time|measurement"
SEEN = "observableId|observableFormula|noiseFormula"
BOUNDED = "parameterId|lowerBound|upperBound|nominalValue|estimate"


@pytest.mark.parametrize(
    ("version", "tables", "misses"),
    [
        (1, {"condition": "conditionId / c / C", "observable": f"{SEEN} / erk|x|1 / ERK|3*x|1",
             "measurement": f"{ROWS} / erk|c|1|0 / ERK|C|1|0"}, [X, 3 * X]),
        (1, {"measurement": f"datasetId|{ROWS} / #1|o|c|1|0 / # a note / #2|o|c|1|1"}, [X, 1 - X]),
        (1, {"measurement": f"{ROWS}|replicateId / o|c|1|2.500|3,4"}, [2.5 - X]),
        (1, {"measurement": f"{ROWS} / o|c|1.000|0,5"}, [0.5 - X]),
        (1, {"condition": "conditionId|x / null|4 / c|", "parameter": f"{BOUNDED} / k|0|9|0|1",
             "measurement": f"{ROWS}|preequilibrationConditionId / o|c|1|0|null / o|c|1|0|NA"},
         [4, 1]),
        (1, {"observable": f"{SEEN} / o|2*a|a/x / a|b|1 / b|x|1"}, [0.5 - 2 * X]),
        (2, {"mapping": "petabEntityId|modelEntityId / level|x",
             "condition": "conditionId|targetId|targetValue / up|level|3*level",
             "experiment": "experimentId|time|conditionId / e|0| / e|0.5|up",
             "measurement": "observableId|experimentId|time|measurement / o|e|1|0"}, [3 * X]),
    ],
    ids=["case", "hash", "comma", "decimal", "null", "nested", "alias"],
)  # fmt: skip
def test_petabs_own_rules(tmp_path, version, tables, misses):
    value = at_nominal(petab(tmp_path, version, **tables))
    assert value == pytest.approx(stats.norm.logpdf(misses).sum(), abs=1e-4)


@pytest.mark.parametrize(
    ("version", "tables", "words"),
    [
        (1, {"parameter": f"{BOUNDED}|priorDistribution / k|0|9|1|1|normal"}, "PEtab 2"),
        (2, {"observable": f"{SEEN}|observableTransformation / o|x|1|log"}, "PEtab 1"),
        (1, {"observable": f"{SEEN}|noiseDistrbution / o|x|1|laplace"}, "noiseDistrbution"),
        (1, {"parameter": f"{BOUNDED} / k|0|9|1|1 / scale|0|9|1|1"}, "estimated scale"),
        (1, {"parameter": f"{BOUNDED} / x|0|9|1|1 / K|0|9|1|0"}, '"K" does not reach'),
        (1, {"measurement": f"{ROWS} / o|c|1|0 / #o|c|2|0"}, "row 3 starts with #"),
    ],
)
def test_what_a_table_says_in_vain_is_remarked_on(tmp_path, version, tables, words):
    assert words in " ".join(petab(tmp_path, version, **tables).remarks)
    assert not petab(tmp_path, version).remarks


def test_what_a_problem_cannot_mean_is_refused(tmp_path):
    with pytest.raises(ValueError, match="row 2.*ordinal"):
        petab(tmp_path, 1, measurement=f"{ROWS}|measurementType / o|c|1|0|ordinal")
    with pytest.raises(ValueError, match="it uses sciml"):
        petab(tmp_path, 2, "extensions: {a: {required: false}, sciml: {required: true}}")
    for nested in ("a: " + "[" * 10**5, "".join(f"\n{' ' * i}a:" for i in range(900))):
        with pytest.raises(ValueError, match="nested deeper"):
            petab(tmp_path, 2, nested)


def test_an_input_that_begins_during_preequilibration_is_remarked_on(tmp_path):
    write_sbml(tmp_path, {"x": 0, "k": 1, "u": 0}, {"x": "piecewise(u, time > 5, 0) - k * x"})
    for level in (0, 1):
        rows = f"{ROWS}|preequilibrationConditionId / o|c|1|0|before"
        model = petab(
            tmp_path, 1, condition=f"conditionId|u / before|{level} / c|2", measurement=rows
        )
        assert ("pre-equilibration" in " ".join(model.remarks)) == bool(level)


COUNTED = {"n": "n + 1"}


@pytest.mark.parametrize(
    ("model", "time", "right"),
    [
        ({"rates": {"x": "1 + x / 99"}, "events": [("abs(x - 6) < 0.001", COUNTED)]}, 10, 1),
        ({"rates": {"x": "1 + x / 99"}, "events": [("!(x < 2 || x > 2.01)", COUNTED)]}, 10, 1),
        ({"rates": {"x": "1 + x / 99"}, "events": [("x == 3", COUNTED)]}, 10, 1),
        ({"rates": {"x": "2"}, "events": [("x >= 3", {"x": "0"} | COUNTED)]}, 6, 4),
        ({"events": [("time == x + 2", {"x": "x + 2"} | COUNTED)]}, 7, 3),
        ({"events": [("time > x + 2", {"x": "x + 2"} | COUNTED)]}, 6, 2),
        ({"events": [("1e-15 * time^2 > 4e-15", {"n": "time"})]}, 9, 2),
        ({"events": [("time > 2e-12", COUNTED)]}, 3e-12, 1),
        ({"rates": {"x": "0.5", "n": "piecewise(100, x > 7 && x < 7.01, 0)"}}, 50, 2),
        ({"rules": {"n": "floor(root(3, x+1000)) + floor(log(2, x+8)) + root(3, x-8)"}}, 1, 11),
    ],
    ids=["abs", "not", "equal", "reset", "due", "strict", "femto", "pico", "clock", "roots"],
)  # fmt: skip
def test_triggers_and_formulas(tmp_path, model, time, right):
    path = write_sbml(tmp_path, {"x": 0, "n": 0}, **model)
    assert value_of(path, "n", time) == pytest.approx(right, abs=1e-4)


def test_an_initial_assignment_does_not_follow_a_change(tmp_path):
    path = write_sbml(
        tmp_path, {"u": 0, "first": 0, "n": 0}, {"n": "first"}, initial={"first": "u"}
    )
    assert value_of(path, "n", 2, covariates={"u": 1.0}, changes={1: {"u": 5.0}}) == pytest.approx(
        2
    )


def declaring(package, required, inside=""):
    space = f"http://www.sbml.org/sbml/level3/version1/{package}/version1"
    declared = f'<sbml xmlns:{package}="{space}" {package}:required="{required}" '
    return lambda text: text.replace("<sbml ", declared).replace("</model>", f"{inside}</model>")


def test_a_package_is_refused_only_where_it_changes_the_mathematics(tmp_path):
    for edit in (declaring("distrib", "true"), declaring("future", "false", "<future:a/>")):
        assert value_of(write_sbml(tmp_path, {"n": 3}, edit=edit), "n", 1) == pytest.approx(3)
    nested = '<comp:listOfSubmodels><comp:submodel comp:id="a"/></comp:listOfSubmodels>'
    with pytest.raises(ValueError, match="package comp"):
        value_of(write_sbml(tmp_path, {"n": 3}, edit=declaring("comp", "true", nested)), "n", 1)


def test_a_function_that_stands_for_a_random_draw_is_refused(tmp_path):
    function = (
        '<model><listOfFunctionDefinitions><functionDefinition id="noisy"><annotation><distribution'
        ' xmlns="http://sbml.org/annotations/distribution" definition="Normal"/></annotation><math '
        'xmlns="http://www.w3.org/1998/Math/MathML"><lambda><bvar><ci>m</ci></bvar><ci>m</ci>'
        "</lambda></math></functionDefinition></listOfFunctionDefinitions>"
    )
    path = write_sbml(
        tmp_path, {"n": 0}, {"n": "noisy(1)"}, edit=lambda text: text.replace("<model>", function)
    )
    with pytest.raises(ValueError, match="random"):
        value_of(path, "n", 1)


def test_the_limit_on_terms_counts_through_products(tmp_path):
    half = " + ".join(["x"] * 90)
    formula = " + ".join(f"({half}) * ({half})" for _ in range(30))
    with pytest.raises(ValueError, match="5,000"):
        value_of(write_sbml(tmp_path, {"x": 0, "n": 0}, {"n": formula}), "n", 1)


def test_replicates_on_their_own_scales_lie_within_their_own_bars(tmp_path):
    model = petab(
        tmp_path,
        1,
        observable=f"{SEEN} / o|observableParameter1_o * x|0.01",
        measurement=f"{ROWS}|observableParameters / o|c|1|{X}|1 / o|c|1|{9 * X}|9",
    )
    (ax,) = imis.plot.fit(model, imis.sample(model, n_draws=200)).axes
    bars = [segment[:, 1] for segment in ax.collections[0].get_segments()]
    assert [low < seen < high for (low, high), seen in zip(bars, [X, 9 * X], strict=True)] == [1, 1]
