"""The PEtab and SBML test suites, and the published problems. python -m benchmarks.formats"""

import argparse
import importlib.util
import json
import time
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import yaml

import imisjax as imis
from benchmarks.problems import DATA
from benchmarks.reporting import publish
from imisjax.formats.sbml.reading import read_network


def at_nominal(model):
    return imis.evaluate(model, {name: [value] for name, value in model.nominal.items()})[0]


def petab_case(folder):
    """How far the log likelihood, and any log priors, are off, in units of their tolerances."""
    solution = yaml.safe_load(next(folder.glob("*_solution.yaml")).read_text())
    model = imis.from_petab(folder / f"_{folder.name}.yaml")
    errors = [abs(at_nominal(model) - solution["llh"]) / solution["tol_llh"]]
    for name, value in solution.get("log_prior", {}).items():
        errors.append(abs(model.prior[name].log_prob(model.nominal[name]) - value) / 1e-12)
    return float(np.max(errors))


def trajectories(model, point, times=None, experiment=0):
    """The mean of each observed column at one point."""
    draws = {name: np.full(2, value) for name, value in point.items()}
    return imis.predict(model, draws, times, experiment=experiment)


def sbml_case(folder, **options):
    """How far the trajectories are off, in units of the case's tolerance."""
    lines = next(folder.glob("*-settings.txt")).read_text().splitlines()
    settings = {k: v.strip() for k, _, v in (line.partition(":") for line in lines)}
    amounts, concentrations = (
        {name.strip() for name in settings[key].split(",")} for key in ("amount", "concentration")
    )
    results = next(folder.glob("*-results.csv"))
    names = [name.strip() for name in results.read_text().splitlines()[0].split(",")[1:]]
    expected = pd.read_csv(results, skipinitialspace=True).astype(float)
    times = expected.iloc[:, 0].to_numpy()
    path = max(folder.glob("*-sbml-*.xml"))

    import libsbml

    document, is_concentration = libsbml.readSBML(str(path)), read_network(path).species
    places = {s.getId(): s.getCompartment() for s in document.getModel().getListOfSpecies()}

    def reported(y, name):
        if name in places and name in amounts and is_concentration[name]:
            return y[name] * y[places[name]]
        if name in places and name in concentrations and not is_concentration[name]:
            return y[name] / y[places[name]]
        return y[name]

    def observe(t, y, p):
        return {
            f"{i}": dist.Normal(reported(y, name), 1e-300, validate_args=False)
            for i, name in enumerate(names)
        }

    data = {"time": times} | {f"{i}": 0 * times for i in range(len(names))}
    model = imis.from_sbml(path, {"unused ": dist.Normal()}, observe, data, **options)
    found = trajectories(model, {"unused ": 0.0}).observations
    found, expected = (
        np.column_stack([found[f"{i}"][0] for i in range(len(names))]),
        expected.to_numpy()[:, 1:],
    )
    with np.errstate(invalid="ignore"):
        allowed = float(settings["absolute"]) + float(settings["relative"]) * abs(expected)
        same = (found == expected) | (np.isnan(found) & np.isnan(expected))
        return float(
            np.nan_to_num(np.where(same, 0, abs(found - expected) / allowed), nan=np.inf).max()
        )


def published(folder):
    return imis.from_petab(next(folder.glob("*.yaml")))


def from_simulation_table(folder):
    """The log likelihood, had the model given the values in the problem's simulation table."""
    tables = {
        kind: pd.read_csv(next(folder.glob(f"{kind}*.tsv")), sep="\t")
        for kind in ("simulated", "measurement", "observables", "parameters")
    }
    values = dict(tables["parameters"][["parameterId", "nominalValue"]].to_numpy())
    keys = ["observableId", "simulationConditionId", "time"]
    simulated = tables["simulated"].groupby(keys)["simulation"].first()
    rows = tables["measurement"].join(simulated, on=keys)
    seen, mean = rows["measurement"], rows["simulation"]
    if "sigma" in values:  # Blasi, with log-normal noise.
        return (
            dist.LogNormal(np.log(mean.to_numpy()), values["sigma"]).log_prob(seen.to_numpy()).sum()
        )
    sd = np.hypot(values["sigma_a"], values["sigma_b"] * mean.to_numpy())  # Liu.
    return dist.Normal(mean.to_numpy(), sd).log_prob(seen.to_numpy()).sum()


def by_roadrunner(folder):
    """For a problem of one condition with no published value. NaN without libroadrunner."""
    if importlib.util.find_spec("roadrunner") is None:
        return np.nan
    import roadrunner

    parameters, conditions, observables, rows = (
        pd.read_csv(next(folder.glob(f"{kind}*.tsv")), sep="\t", index_col=0)
        for kind in ("parameters", "experimentalCondition", "observables", "measurement")
    )
    model = roadrunner.RoadRunner(str(next(folder.glob("*.xml"))))
    model.integrator.relative_tolerance, model.integrator.absolute_tolerance = 1e-13, 1e-16
    model.integrator.maximum_num_steps = 10**6
    values = dict(parameters["nominalValue"]) | dict(conditions.iloc[0, 1:])
    for name in values.keys() & set(model.model.getGlobalParameterIds()):
        model[name] = float(values[name])
    model.reset()
    formulas, times = observables["observableFormula"], np.unique(rows["time"])
    path = model.simulate(times=times.tolist(), selections=list(formulas))
    mean = np.array(path)[times.searchsorted(rows["time"]), formulas.index.get_indexer(rows.index)]
    sd = rows["noiseParameters"].map(values).to_numpy(float)
    return float(dist.Normal(mean, sd).log_prob(rows["measurement"].to_numpy()).sum())


def nominal_reference(folder):
    name = folder.name.split("_")[0]
    if name in ("Blasi", "Liu"):
        return float(from_simulation_table(folder))
    if name == "Oliveira":
        return by_roadrunner(folder)
    return (
        json.loads((folder.parent / "reference.json").read_text())
        .get(name, {})
        .get("nominal", np.nan)
    )


def _suite(name, folders, check):
    outcomes = {}
    for folder in folders:
        try:
            error = check(folder)
            outcomes[folder] = "right" if error <= 1 else "wrong"
        except ValueError as refusal:
            error, outcomes[folder] = refusal, "refused"
        if outcomes[folder] != "right":
            print(folder, outcomes[folder], error, flush=True)
    counts = {kind: list(outcomes.values()).count(kind) for kind in ("right", "refused", "wrong")}
    return {"suite": name} | counts


def _problem(folder):
    began = time.perf_counter()
    value = at_nominal(model := published(folder))
    row = {
        "problem": folder.name.split("_")[0],
        "states": model.n_states,
        "log likelihood": f"{value:.4f}",
        "reference": f"{nominal_reference(folder):.4f}",
        "seconds to the first value": f"{time.perf_counter() - began:.1f}",
        "engine": model.settings()["engine"],
    }
    print(row, flush=True)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, default=DATA)
    parser.add_argument("--parts", nargs="+", choices=["petab", "sbml", "published"])
    options = parser.parse_args()
    parts, data, suites = options.parts or ["petab", "sbml", "published"], options.data_dir, []
    for version in ("v1", "v2") if "petab" in parts else ():
        cases = sorted((data / "petab_test_suite" / version).iterdir())
        suites.append(_suite(f"PEtab {version}", cases, petab_case))
    if "sbml" in parts:
        suites.append(_suite("SBML", sorted((data / "sbml_test_suite").glob("0*")), sbml_case))
    if suites:
        publish(suites, "suites")
    if "published" in parts:
        publish([_problem(folder) for folder in sorted((data / "petab").glob("*_*"))], "nominal")


if __name__ == "__main__":
    main()
