"""What a small batch, and a first value, cost beyond the solver. python -m benchmarks.tolls"""

import argparse
import os
import subprocess
import sys
import time
import warnings

import imisjax as imis
from benchmarks.engine import cpu_time, first_value, folder_of, points_of
from benchmarks.reporting import publish
from imisjax.solving.native import machine_code

SIZES = (1, 16, 96, 4096)


def batches(options):
    rows = []
    for name in options.problems or ("Boehm", "Fiedler"):
        model = imis.from_petab(folder_of(name))
        values, each = points_of(model, "near", SIZES[-1]), {}
        for n in SIZES:
            starts = range(0, min(len(values), 100 * n), n)
            calls = [dict(zip(model.nominal, values[i : i + n].T, strict=True)) for i in starts]

            def work(model=model, calls=calls):
                return [imis.evaluate(model, points) for points in calls]

            each[n] = cpu_time(work, min(len(values), 100 * n), 7)[0]
        rows.append(
            {"problem": name}
            | {f"µs in {n:,}": f"{each[n]:.1f}" for n in SIZES}
            | {f"{n} / 4,096": f"{each[n] / each[4096]:.2f}" for n in (1, 96)}
        )
    publish(rows, "tolls-batches")


def native_clock(spent):
    """Appends the CPU time of each native call from now on, by its own thread's clock."""
    load = machine_code.function_from

    def timed(*arguments):
        function = load(*arguments)

        def call(*pointers):
            began = time.thread_time()
            function(*pointers)
            spent.append(time.thread_time() - began)

        return call

    machine_code.function_from = timed


def starts(options):
    rows = []
    for name in options.problems or ("Smith", "Chen"):
        model = f"published(Path({str(folder_of(name))!r}))"
        imports, first = first_value(f"from benchmarks.formats import *; at_nominal({model})")
        rows.append(
            {
                "problem": name,
                "first value": f"{first:.1f} s",
                "first value / import": f"{first / imports:.1f}",
            }
        )
    publish(rows, "tolls-starts")


GROWING = """
import resource, time, numpy as np, numpyro.distributions as dist, imisjax as imis
import jax.numpy as jnp
n_states, n_conditions, n_doses = {}
def field(t, y, p):
    return {{"x": p["k"] * p["gain"] * (jnp.r_[0, y["x"][:-1]] - y["x"]), "u": -y["u"]}}
data = {{"time": np.linspace(1, 20, 20), "seen": np.ones(20)}}
doses = {{"u": imis.Dose(0.0, 1.0, every=19 / n_doses, count=n_doses)}}
began = time.perf_counter()
model = imis.ODEModel(
    {{"k": dist.LogNormal(3, 1)}}, field, lambda p: {{"x": jnp.ones(n_states), "u": 0.0}},
    lambda t, y, p: {{"seen": dist.Normal(y["x"][-1] + y["u"], 1)}},
    [imis.Experiment(data, doses=doses, covariates={{"gain": 1.0 + i}}, t0=0.0)
     for i in range(n_conditions)],
)
assert np.isfinite(imis.evaluate(model, {{"k": np.array([1.0, 1e4])}})).all()
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def growth(options):
    """A stiff cascade with no cache, at the usual size and at ten times it in each way."""
    rows, names = [], ("states", "conditions", "doses")
    for size in ((20, 10, 10), (200, 10, 10), (20, 100, 10), (20, 10, 100)):
        command, env = [sys.executable, "-c", GROWING.format(size)], {"IMISJAX_CACHE": "off"}
        seconds, memory = map(float, subprocess.check_output(command, env=os.environ | env).split())
        found = {"first value": f"{seconds:.1f} s", "peak memory": f"{memory:.0f} MiB"}
        rows.append(dict(zip(names, size, strict=True)) | found)
    publish(rows, "tolls-growth")


def main():
    parts = {part.__name__: part for part in (batches, starts, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--problems", nargs="+")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
