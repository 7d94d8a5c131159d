"""Other tools on a PEtab problem. It imports no imisjax, so it runs in their own environments.

peers.py RoadRunner|AMICI FOLDER POINTS.json   microseconds for each point, in the solver alone
peers.py pyPESTO FOLDER                        CPU seconds and smallest ESS, compiling left out
peers.py Fides FOLDER SECONDS.json             the ends of starts within so many CPU seconds
peers.py profiles FOLDER                       pyPESTO's 95% intervals, from the nominal values
peers.py check FOLDER TABLES.json              the petab package's checks of what to_petab wrote
"""

import json
import logging
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

RTOL, ATOL, MAX_STEPS = 1e-6, 1e-9, 20_000


def roadrunner(folder, points):
    import roadrunner as rr
    import yaml

    rr.Logger.setLevel(rr.Logger.LOG_FATAL)
    index = yaml.safe_load(next(folder.glob("*.yaml")).read_text())
    files = index["problems"][0] | {"parameters": index["parameter_file"]}
    parameters, conditions, measurements = (
        pd.read_csv(folder / np.ravel(files[key])[0], sep="\t")
        for key in ("parameters", "condition_files", "measurement_files")
    )
    conditions = conditions.set_index("conditionId").drop(columns="conditionName", errors="ignore")
    model = rr.RoadRunner(str(folder / files["sbml_files"][0]))
    model.integrator.relative_tolerance, model.integrator.absolute_tolerance = RTOL, ATOL
    model.integrator.maximum_num_steps = MAX_STEPS
    constants, species = (
        set(model.model.getGlobalParameterIds()),
        set(model.model.getFloatingSpeciesIds()),
    )
    nominal, total = dict(parameters[["parameterId", "nominalValue"]].to_numpy()), 0.0
    for point in points:
        for condition, rows in measurements.groupby("simulationConditionId"):
            values = nominal | point
            own = conditions.loc[condition].dropna().items()
            values |= {name: float(values.get(value, value)) for name, value in own}
            model.resetAll()
            for name in values.keys() & constants:
                model[name] = values[name]
            model.reset()  # Initial assignments follow the new constants.
            for name in values.keys() & species:
                model[f"[{name}]"] = values[name]
            times, began = np.union1d(rows["time"], [0]).tolist(), time.process_time()
            try:
                model.simulate(times=times)
            except RuntimeError:
                model.reset()
            total += time.process_time() - began
    return 1e6 * total / len(points)


def _with_amici(folder):
    import petab.v1 as petab
    from amici.importers.petab.v1 import import_petab_problem

    problem = petab.Problem.from_yaml(next(folder.glob("*.yaml")))
    compiled = Path(tempfile.gettempdir()) / "amici-models" / folder.name
    return problem, import_petab_problem(problem, compiled, verbose=False)


def amici(folder, points):
    from amici.sim.sundials.petab.v1 import simulate_petab

    problem, model = _with_amici(folder)
    solver = model.create_solver()
    solver.set_relative_tolerance(RTOL)
    solver.set_absolute_tolerance(ATOL)
    solver.set_max_steps(MAX_STEPS)
    logging.disable(logging.CRITICAL)
    runs = [
        simulate_petab(
            problem, amici_model=model, solver=solver, problem_parameters=point, failfast=False
        )
        for point in points
    ]
    return 1e3 * sum(data.cpu_time for run in runs for data in run["rdatas"]) / len(points)


def _for_pypesto(folder):
    from pypesto import petab

    importer = petab.PetabImporter.from_yaml(
        next(folder.glob("*.yaml")),
        output_folder=str(Path(tempfile.gettempdir()) / "pesto-models" / folder.name),
    )
    problem = importer.create_problem()
    logging.disable(logging.CRITICAL)
    np.random.seed(0)
    return importer, problem


def fides(folder, seconds):
    from pypesto import optimize

    problem, ends = _for_pypesto(folder)[1], []
    began = time.process_time()
    while time.process_time() - began < seconds:
        found = optimize.minimize(problem, optimize.FidesOptimizer(), 1, progress_bar=False)
        ends += [-value for value in found.optimize_result.fval if np.isfinite(value)]
    return json.dumps({"seconds": time.process_time() - began, "ends": sorted(ends)[::-1]})


def profiles(folder):
    from pypesto import optimize, profile

    importer, problem = _for_pypesto(folder)
    problem.set_x_guesses([importer.petab_problem.x_nominal_scaled])
    optimizer, began = optimize.FidesOptimizer(), time.process_time()
    result = optimize.minimize(problem, optimizer, 1, progress_bar=False)
    options = profile.ProfileOptions(ratio_min=0.1)
    result = profile.parameter_profile(
        problem, result, optimizer, profile_options=options, progress_bar=False
    )
    ends, ratio = {}, profile.chi2_quantile_to_ratio(0.95)
    for name, own in zip(problem.x_names, result.profile_result.list[0], strict=True):
        if own is not None:
            path = own.x_path[problem.x_names.index(name)]
            ends[name] = [
                10**end for end in profile.calculate_approximate_ci(path, own.ratio_path, ratio)
            ]
    return json.dumps({"seconds": time.process_time() - began, "intervals": ends})


def check(folder, tables):
    import petab.v1 as petab

    problem = petab.Problem.from_yaml(next(folder.glob("*.yaml")))
    problem.parameter_df = petab.get_parameter_df(tables[0])
    simulations = petab.get_simulation_df(tables[1])
    as_measured = simulations.rename(columns={"simulation": "measurement"})
    petab.check_measurement_df(as_measured, problem.observable_df)
    tables = problem.measurement_df, simulations, problem.observable_df, problem.parameter_df
    return json.dumps({"errors": petab.lint_problem(problem), "llh": petab.calculate_llh(*tables)})


def pypesto(folder):
    """100 Fides starts, then five tempered chains of 50,000."""
    from pypesto import optimize, sample

    problem = _for_pypesto(folder)[1]
    began = time.process_time()
    result = optimize.minimize(problem, optimize.FidesOptimizer(), 100, progress_bar=False)
    inner = sample.AdaptiveMetropolisSampler()
    sampler = sample.AdaptiveParallelTemperingSampler(
        inner, n_chains=5, options={"show_progress": False}
    )
    result = sample.sample(problem, 50_000, sampler, result=result)
    seconds = time.process_time() - began
    sample.geweke_test(result)
    return json.dumps({"seconds": seconds, "ess": float(sample.effective_sample_size(result))})


if __name__ == "__main__":
    tools = {"RoadRunner": roadrunner, "AMICI": amici, "pyPESTO": pypesto, "Fides": fides}
    tool = (tools | {"profiles": profiles, "check": check})[sys.argv[1]]
    print(tool(Path(sys.argv[2]), *(json.loads(Path(name).read_text()) for name in sys.argv[3:])))
