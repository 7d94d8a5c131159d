"""What a small batch, and a whole fit, pay beyond the solver. python -m benchmarks.tolls"""

import argparse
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


def fits(options):
    """Each native call is timed on its own thread's clock, and so costs a little more here."""
    spent, load = [], machine_code.function_from

    def timed(*arguments):
        function = load(*arguments)

        def call(*pointers):
            began = time.thread_time()
            function(*pointers)
            spent.append(time.thread_time() - began)

        return call

    machine_code.function_from, rows = timed, []
    for name in options.problems or ("Fiedler", "Okuonghae", "Zheng"):
        model = imis.from_petab(folder_of(name))
        spent.clear()
        cpu, wall = time.process_time(), time.perf_counter()
        imis.sample(model, n_draws=1000, max_seconds=options.max_seconds)
        cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
        rows.append(
            {
                "problem": name,
                "native": f"{sum(spent) / cpu:.0%}",
                "busy cores": f"{cpu / wall:.2f}",
            }
        )
    publish(rows, "tolls-fits")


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


def main():
    parts = {part.__name__: part for part in (batches, fits, starts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--max-seconds", type=float, default=300)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
