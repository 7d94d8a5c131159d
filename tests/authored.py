"""Small SBML files and PEtab problems, written out from a few words."""

import libsbml
import numpy as np
import numpyro.distributions as dist

import imisjax as imis


def write_sbml(folder, values, rates=(), rules=(), initial=(), events=(), edit=str):
    """Every ID is a parameter. An event is a trigger and its assignments."""
    document, math = libsbml.SBMLDocument(3, 2), libsbml.parseL3Formula
    model = document.createModel()
    for name, value in values.items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(False)
    for create, formulas in ((model.createRateRule, rates), (model.createAssignmentRule, rules)):
        for name, formula in dict(formulas).items():
            (rule := create()).setVariable(name), rule.setMath(math(formula))
    for name, formula in dict(initial).items():
        (one := model.createInitialAssignment()).setSymbol(name), one.setMath(math(formula))
    for condition, assignments in events:
        (event := model.createEvent()).setUseValuesFromTriggerTime(True)
        (trigger := event.createTrigger()).setMath(math(condition))
        trigger.setPersistent(True), trigger.setInitialValue(True)
        for name, formula in assignments.items():
            (one := event.createEventAssignment()).setVariable(name), one.setMath(math(formula))
    (folder / "model.xml").write_text(edit(libsbml.writeSBMLToString(document)))
    return folder / "model.xml"


def value_of(path, name, time, **conditions):
    model = imis.from_sbml(
        path,
        {"idle": dist.Normal()},
        lambda t, y, p: {"seen": dist.Normal(y[name], 1)},
        imis.Experiment({"time": [time], "seen": [-100.0]}, **conditions),
    )
    return np.sqrt(-2 * imis.evaluate(model, {"idle": [0.0]})[0] - np.log(2 * np.pi)) - 100


def petab(folder, version, more="", **tables):
    """Around `folder`/model.xml, or else x' = -k x from 1. Rows are parted by / and cells by |."""
    if not (folder / "model.xml").exists():
        write_sbml(folder, {"x": 1, "k": 1}, {"x": "-k * x"})
    defaults = {
        "parameter": "parameterId|lowerBound|upperBound|nominalValue|estimate / k|0.1|9|1|1",
        "observable": "observableId|observableFormula|noiseFormula / o|x|1",
        "measurement": "observableId|time|measurement / o|1|0.5",
    }
    if version == 1:
        defaults["condition"] = "conditionId / c"
        defaults["measurement"] = "observableId|simulationConditionId|time|measurement / o|c|1|0.5"
    lines = [f"format_version: {version}", "sbml_files: [model.xml]", more]
    for kind, text in (defaults | tables).items():
        (folder / f"{kind}.tsv").write_text(text.replace(" / ", "\n").replace("|", "\t"))
        lines.append(f"{kind}_files: [{kind}.tsv]")
    (folder / "problem.yaml").write_text("\n".join(lines))
    return imis.from_petab(folder / "problem.yaml")
