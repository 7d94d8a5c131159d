"""PEtab and SBML: a sample of each published suite, and what is refused."""

import shutil

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import imisjax as imis
from benchmarks import formats
from tests.conftest import ROOT

ENZYME = ROOT / "imisjax" / "examples" / "data" / "enzyme"


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_every_fourth_case_of_the_petab_suite(shared, version):
    for folder in sorted((shared / "petab_test_suite" / version).iterdir())[1::4]:
        assert formats.petab_case(folder) <= 1, folder.name


@pytest.mark.parametrize("name", ["Boehm", "Brannmark", "Blasi"])
def test_a_published_problem_gives_its_nominal_value(shared, name):
    (folder,) = (shared / "petab").glob(f"{name}_*")
    value = formats.at_nominal(formats.published(folder))
    assert value == pytest.approx(formats.nominal_reference(folder), abs=0.01)


def by_scipy():
    def field(y, t):
        flow = 500 * y[0] * y[1] - 1000 * y[2]
        return -flow, y[2] - flow - 0.05 * y[1], flow - y[2], y[2]

    total, table = 0, pd.read_csv(ENZYME / "measurements.tsv", sep="\t")
    for (name, dose), rows in table.groupby(["observableId", "simulationConditionId"]):
        y = integrate.odeint(field, [int(dose[-1]), 1, 0, 0], [0, *rows["time"]], rtol=1e-10)[1:]
        mean = y[:, 3] if name == "product" else y[:, 0] + y[:, 2]
        total += stats.norm.logpdf(rows["measurement"], mean, 0.05).sum()
    return total


def edited(folder, change):
    """A copy of the enzyme problem, with `change(name, text)` applied to each file."""
    shutil.copytree(ENZYME, folder, dirs_exist_ok=True)
    for path in folder.iterdir():
        changed = change(path.name, path.read_text())
        path.write_bytes(changed if isinstance(changed, bytes) else changed.encode())
    return folder / "problem.yaml"


def as_excel_saves_it(name, text):
    if name.endswith(".tsv"):
        return (text.replace("\n", "\t\r\n") + "\t\t\r\n").encode("utf-16")
    return text.replace("\n", "\r\n").encode("utf-8-sig")


def with_reserved_names(name, text):
    return text.replace("k_cat", "lambda").replace("k_decay", "gamma").replace("sd", "I")


@pytest.mark.parametrize("change", [lambda _, text: text, as_excel_saves_it, with_reserved_names])
def test_a_problem_however_it_is_saved_or_named_matches_scipy(tmp_path, change):
    model = imis.from_petab(edited(tmp_path, change))
    assert formats.at_nominal(model) == pytest.approx(by_scipy(), abs=0.01)


MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


DELAY = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/delay">d</csymbol>'


def rules(*each):
    return "<listOfReactions>", f"<listOfRules>{''.join(each)}</listOfRules><listOfReactions>"


def assignment(name, other):
    return f'<assignmentRule variable="{name}">{MATH.format(f"<ci>{other}</ci>")}</assignmentRule>'


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("model.xml", 'reversible="false"', 'fast="true"', "fast"),
        ("model.xml", "<ci>S</ci>", f"<apply>{DELAY}<ci>S</ci><cn>1</cn></apply>", "delay"),
        (
            "model.xml",
            *rules(f"<algebraicRule>{MATH.format('<ci>P</ci>')}</algebraicRule>"),
            "algebraic",
        ),
        ("model.xml", *rules(assignment("k_on", "k_off"), assignment("k_off", "k_on")), "k_o"),
        ("model.xml", "<sbml", '<!DOCTYPE a [<!ENTITY b "c">]><sbml', "(?i)doctype|entit"),
        ("observables.tsv", "S + C", "__import__('os').getcwd()", "observables.tsv.*row 2"),
        ("observables.tsv", "S + C", "(" * 5000 + "S" + ")" * 5000, "deep|nest"),
        ("observables.tsv", "S + C", "S + Q", "Q"),
        ("measurements.tsv", "dose_2\t1.0", "dose_2\tsoon", "measurements.tsv.*row 19.*time"),
        ("measurements.tsv", "dose_2", "dose_3", "dose_3"),
        ("parameters.tsv", "log10\t0.0001", "log10\t100", "parameters.tsv.*row 5"),
    ],
    ids=lambda value: value[:12],
)
def test_what_cannot_be_taken_is_refused_by_name(tmp_path, file, old, new, message):
    path = edited(tmp_path, lambda name, text: text.replace(old, new) if name == file else text)
    with pytest.raises(ValueError, match=message):
        imis.from_petab(path)


def test_an_sbml_file_with_a_prior_and_data_of_ones_own():
    model = imis.from_sbml(
        ENZYME / "model.xml",
        {"k_decay": dist.LogNormal(), "k_on": 0.0},
        lambda t, y, p: {"enzyme": dist.Normal(y["E"], 1)},
        {"time": [2.0], "enzyme": [0.0]},
    )
    value = imis.evaluate(model, {"k_decay": [0.3]})[0]
    assert value == pytest.approx(stats.norm.logpdf(np.exp(-0.6)), abs=1e-5)
