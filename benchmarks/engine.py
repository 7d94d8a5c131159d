"""The ODE engine beside generated C, RoadRunner and AMICI. python -m benchmarks.engine

Times are CPU time for one likelihood, summed over threads. The C needs gcc and sympy, and
RoadRunner its own package. AMICI runs in the interpreter given by --amici-python.
"""

import argparse
import importlib.util
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.stats import gmean

import imisjax as imis
from benchmarks.problems import DATA
from benchmarks.reporting import publish
from imisjax.evaluation.target import Target

SMALL, LARGE = ("Boehm", "Rahman", "Bruno", "Fiedler", "Elowitz"), ("Bachmann", "SalazarCavazos")
RTOL, ATOL = 1e-6, 1e-9


def folder_of(name):
    return next((DATA / "petab").glob(f"{name}_*"))


def points_of(model, kind, n):
    rng = np.random.default_rng(0)
    if kind == "prior":
        return model.prior.some_values(n, rng)
    nominal = np.array(list(model.nominal.values()))
    return nominal * 10 ** rng.normal(0, 0.02, (n, len(nominal)))


def cpu_time(work, n, repeats=3):
    """Microseconds for each of `n` points at best, after one run to compile, and the values."""
    values, times = work(), []
    for _ in range(repeats):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return 1e6 * min(times) / n, values


def ours(model, values):
    points = dict(zip(model.nominal, values.T, strict=True))
    return cpu_time(lambda: imis.evaluate(model, points), len(values))


def generated_c(folder):
    spec = importlib.util.spec_from_file_location("native", DATA.parent / "tools" / "native.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    problem = module.Problem(folder)
    return lambda values: cpu_time(lambda: problem.log_likelihood(values, RTOL, ATOL), len(values))


def peer(python, name, folder, model, values):
    """Microseconds in the peer's solver alone; NaN if it is absent or refuses the model."""
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump([dict(zip(model.nominal, row, strict=True)) for row in values.tolist()], file)
        file.flush()
        command = [python, Path(__file__).with_name("peers.py"), name, folder, file.name]
        done = subprocess.run(command, capture_output=True, text=True) if python else None
    return float(done.stdout.split()[-1]) if done and not done.returncode else np.nan


def small(options):
    rows = []
    for name in options.problems or SMALL:
        folder = folder_of(name)
        default, model = imis.from_petab(folder), imis.from_petab(folder, rtol=RTOL, atol=ATOL)
        in_c = generated_c(folder)
        for kind in ("near", "prior"):
            values = points_of(model, kind, 4096)
            (own, found), (theirs, in_theirs) = ours(model, values), in_c(values)
            peers = {"RoadRunner": sys.executable, "AMICI": options.amici_python}
            row = {
                "problem": name,
                "points": kind,
                "µs": own,
                "µs, default atol": ours(default, values)[0],
            }
            row |= {"ours / C": own / theirs}
            for label, python in peers.items() if not options.no_peers else ():
                row[f"{label} / ours"] = peer(python, label, folder, model, values[:200]) / own
            row |= {"failed": np.isinf(found).sum(), "failed in C": np.isinf(in_theirs).sum()}
            if kind == "near":
                target = Target(model)
                x = target.from_points(dict(zip(model.nominal, values.T, strict=True)))
                x = x[np.isfinite(x).all(1)][:1024]
                slope = cpu_time(lambda t=target, x=x: t.curvature(x), len(x))[0]
                row["Fisher / (parameters × solve)"] = slope / own / len(model.nominal)
            print(row, flush=True)
            rows.append(row)
    table = pd.DataFrame(rows)
    means = {k: gmean(table[k].dropna()) for k in table if " / " in k and table[k].notna().any()}
    table = pd.concat([table, pd.DataFrame([{"problem": "geometric mean"} | means])])
    publish(
        table.map(lambda v: f"{v:.3g}" if isinstance(v, float) else v).replace("nan", ""), "engine"
    )


def first_value(code):
    """Seconds to import JAX, NumPyro and pandas, and to run `code` as well, with no cache."""

    def seconds(program):
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", f"import os; os.environ['IMISJAX_CACHE'] = 'off'\n{program}"],
            check=True,
        )
        return time.perf_counter() - began

    return seconds("import jax, numpyro, pandas"), seconds(code)


def large(options):
    rows = []
    for name in LARGE:
        model = imis.from_petab(folder := folder_of(name), rtol=RTOL, atol=ATOL)
        values = points_of(model, "near", 128)
        own = ours(model, values)[0]
        imports, first = first_value(
            f"from benchmarks.formats import *; at_nominal(published(Path({str(folder)!r})))"
        )
        theirs = peer(sys.executable, "RoadRunner", folder, model, values[:16])
        rows.append(
            {"problem": name, "µs": f"{own:,.0f}", "RoadRunner / ours": f"{theirs / own:.1f}"}
            | {"first value": f"{first:.1f} s", "first value / import": f"{first / imports:.1f}"}
        )
    publish(rows, "engine-large")


def chain(n_states, n_rows):
    """A stiff, nonlinear cascade."""
    rates = np.geomspace(1, 1e4, n_states)

    def vector_field(t, y, p):
        flow = p["k"] * rates * y["x"] / (1 + y["x"])
        return {"x": jnp.concatenate([jnp.zeros(1), flow[:-1]]) - flow}

    return imis.ODEModel(
        {"k": dist.LogNormal(0, 0.1)},
        vector_field,
        lambda p: {"x": jnp.ones(n_states)},
        lambda t, y, p: {"total": dist.Normal(y["x"].sum(), 1)},
        {"time": np.linspace(0, 10, n_rows), "total": np.ones(n_rows)},
    )


def growth(options):
    rows, points = [], {"k": np.linspace(0.9, 1.1, 512)}
    for n_states, n_rows in (
        (4, 20),
        (16, 20),
        (64, 20),
        (256, 20),
        (4, 200),
        (4, 2000),
        (4, 20_000),
    ):
        began = time.perf_counter()
        imis.evaluate(model := chain(n_states, n_rows), {"k": [1.0]})
        first = time.perf_counter() - began
        each = cpu_time(lambda model=model: imis.evaluate(model, points), 512)[0]
        rows.append(
            {
                "states": n_states,
                "rows": n_rows,
                "µs": f"{each:,.0f}",
                "first value": f"{first:.1f} s",
            }
        )
    publish(rows, "engine-growth")


def main():
    parts = {part.__name__: part for part in (small, large, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--problems", nargs="+", choices=SMALL)
    parser.add_argument("--amici-python")
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
