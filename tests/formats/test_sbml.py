"""SBML means what its specification says. The right values are closed forms."""

import pytest

from tests.authored import value_of, write_sbml

COUNTED = {"n": "n + 1"}


@pytest.mark.parametrize(
    ("model", "time", "right"),
    [
        ({"rates": {"x": "1 + x / 99"}, "events": [("abs(x - 6) < 0.001", COUNTED)]}, 10, 1),
        ({"rates": {"x": "1 + x / 99"}, "events": [("!(x < 2 || x > 2.01)", COUNTED)]}, 10, 1),
        ({"rates": {"x": "1 + x / 99"}, "events": [("x == 3", COUNTED)]}, 10, 1),
        ({"rates": {"x": "1"}, "events": [("x == 3", {"x": "0"} | COUNTED)]}, 10, 3),
        ({"rates": {"x": "1"}, "events": [("x - 2.5 == 0 && time > 1", COUNTED)]}, 900, 1),
        ({"rates": {"x": "-1"}, "events": [("x == -3 && time > 4", COUNTED)]}, 10, 0),
        ({"rates": {"x": "cos(time)"}, "events": [("x == 0.5", COUNTED)]}, 7, 3),
        ({"rates": {"x": "2"}, "events": [("x >= 3", {"x": "0"} | COUNTED)]}, 6, 4),
        ({"events": [("time == x + 2", {"x": "x + 2"} | COUNTED)]}, 7, 3),
        ({"events": [("time > x + 2", {"x": "x + 2"} | COUNTED)]}, 6, 2),
        ({"events": [("1e-15 * time^2 > 4e-15", {"n": "time"})]}, 9, 2),
        ({"events": [("time > 2e-12", COUNTED)]}, 3e-12, 1),
        ({"rates": {"x": "0.5", "n": "piecewise(100, x > 7 && x < 7.01, 0)"}}, 50, 2),
        ({"rules": {"n": "floor(root(3, x+1000)) + floor(log(2, x+8)) + root(3, x-8)"}}, 1, 11),
    ],
    ids=["abs", "not", "equal", "timer", "zero", "passed", "both ways", "reset", "due", "strict",
         "femto", "pico", "clock", "roots"],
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
