"""PEtab means what its specification says. The right values are closed forms."""

import numpy as np
import pytest
from scipy import stats

import imisjax as imis
from benchmarks.formats import at_nominal
from tests.authored import petab, write_sbml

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
        (1, {"parameter": f"{BOUNDED} / x|0|9|1|1 / K|0|9|1|0"}, '"K" does not reach'),
    ],
)
def test_what_would_change_the_fit_is_never_left_unread(tmp_path, version, tables, words):
    with pytest.raises(ValueError, match=words):
        petab(tmp_path, version, **tables)


@pytest.mark.parametrize(
    ("version", "tables", "words"),
    [
        (1, {"parameter": f"{BOUNDED} / k|0|9|1|1 / scale|0|9|1|1"}, "estimated scale"),
        (1, {"measurement": f"{ROWS}|measurementId / o|c|1|0|a"}, "measurementId"),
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


def test_a_fit_is_never_written_over_its_own_problem(tmp_path):
    petab(tmp_path, 1)
    (tmp_path / "measurement.tsv").rename(own := tmp_path / "simulations.tsv")
    index = tmp_path / "problem.yaml"
    index.write_text(index.read_text().replace("measurement.tsv", own.name))
    model, before = imis.from_petab(index, prior={"x": 2.0}), own.read_text()
    best = imis.Best({"k": 1.5}, 0.0)
    with pytest.raises(ValueError, match="own files"):
        imis.to_petab(model, best, tmp_path)
    assert own.read_text() == before
    parameters = imis.to_petab(model, best, tmp_path / "fit")[0].read_text().splitlines()
    assert [line.split("\t")[::3] for line in parameters[1:]] == [["k", "1.5"], ["x", "2.0"]]
