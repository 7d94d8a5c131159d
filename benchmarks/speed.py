"""imisjax beside its peers, all in one run. python -m benchmarks.speed

On a GPU, install the `cuda` extra and run the same command: it uses the devices that JAX has.
"""

import argparse
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import loky
import numpy as np
import numpyro.distributions as dist
from scipy.integrate import odeint

import imisjax as imis
from benchmarks import black_box, contenders, problems
from benchmarks.reporting import publish
from imisjax.examples import EXAMPLES, fhn_one, lynx_hare


def data_file(options, name):
    real = options.data_dir / problems.FILES[name]
    return real if real.exists() else EXAMPLES[name].simulated_data


def best_of(repeats, work):
    """The shortest time of several runs, after one to compile."""
    work()
    return min(timed(work)[0] for _ in range(repeats))


def timed(work):
    began = time.perf_counter()
    value = work()
    return time.perf_counter() - began, value


def row(work, ours, beside, theirs, unit="s", note=""):
    scale, bound = {"s": 1, "µs": 1e6}[unit], "> " * ("unfinished" in note)
    return {
        "work": work,
        "imisjax": f"{ours * scale:.1f} {unit}",
        "beside": beside,
        "its time": f"{bound}{theirs * scale:.1f} {unit}",
        "its time / ours": f"{bound}{theirs / ours:.2f}",
        "note": note,
    }


def fhn(table):
    return imis.ODEModel(
        {"c": dist.Normal(14, 2)},
        fhn_one.vector_field,
        lambda p: {"V": -1.0, "R": 1.0},
        lambda t, y, p: {name: dist.Normal(y[name], fhn_one.NOISE_SD) for name in y},
        table,
        rtol=1e-6,
        atol=1e-6,
    )


def likelihood(options):
    path = data_file(options, "fhn-one")
    table, c = imis.read_table(path), np.random.default_rng(0).normal(14, 2, 10_000)
    model, stock, data = fhn(table), contenders.fhn_likelihood(path), table.to_numpy()

    def scipy(c):
        def field(y, t):
            return c * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - 0.2 + 0.2 * y[1]) / c

        return ((odeint(field, [-1, 1], data[:, 0], rtol=1e-6, atol=1e-6) - data[:, 1:]) ** 2).sum()

    gap = np.median(abs(imis.evaluate(model, {"c": c}) / stock(c) - 1))
    ours = best_of(5, lambda: imis.evaluate(model, {"c": c})) / len(c)
    work = "`evaluate`, `fhn-one`, each of 10,000"
    theirs = best_of(3, lambda: stock(c).block_until_ready()) / len(c)
    yield row(
        work, ours, "`jit(vmap(diffeqsolve(Tsit5())))`", theirs, "µs", f"values agree to {gap:.0e}"
    )
    theirs = best_of(2, lambda: [scipy(value) for value in c[:300]]) / 300
    yield row(work, ours, "SciPy `odeint` in a loop", theirs, "µs")


def numpy_synthetic(p, observed, rng):
    """The theta-Ricker likelihood, vectorised over points and replicates."""
    r, theta, sd = (
        v[:, None] for v in (np.exp(p["log_r"]), np.exp(p["log_theta"]), p["var"] ** 0.5)
    )
    size, y = np.full((len(r), 30), 3.0), np.empty((len(r), 30, 50))
    for year in range(50):
        size = size * np.exp(r * (1 - (size / 100) ** theta) + sd * rng.standard_normal(size.shape))
        y[..., year] = rng.poisson(p["phi"][:, None] * size)
    median, quartile = np.quantile(y, [0.5, 0.75], axis=-1)
    total, count = (lambda c: (y * (y > c)).sum(-1)), (lambda c: (y > c).sum(-1))
    first = [median, y.mean(-1), total(1) / np.maximum(count(1), 1), total(10), (y == 0).sum(-1)]
    s = np.stack([*first, quartile, y.max(-1), count(100), count(300), count(500), total(800)], -1)
    centred, miss = s - s.mean(1, keepdims=True), observed - s.mean(1)
    covariance = centred.mT @ centred / 29 + 1e-3 * np.eye(11)
    distance = (miss * np.linalg.solve(covariance, miss[..., None])[..., 0]).sum(1)
    return -0.5 * (distance + np.linalg.slogdet(2 * np.pi * covariance)[1])


def synthetic(options):
    model, rng = (
        EXAMPLES["theta-ricker"].model(data_file(options, "theta-ricker")),
        np.random.default_rng(0),
    )
    centres = {"log_r": 0.9, "phi": 3.0, "var": 0.02, "log_theta": 0.4}
    p = {name: centre * rng.lognormal(0, 0.2, 2000) for name, centre in centres.items()}
    ours = best_of(3, lambda: imis.evaluate(model, p)) / 2000
    theirs = best_of(3, lambda: numpy_synthetic(p, model.observed_summaries, rng)) / 2000
    yield row("one synthetic likelihood, `theta-ricker`", ours, "vectorised NumPy", theirs, "µs")


def process(name, path, cap, cache="off"):
    """A contender's wall time, and what it printed; None if it met the cap."""
    command = [sys.executable, "-m", "benchmarks.contenders", name, str(path)]
    environment = os.environ | {"IMISJAX_CACHE": cache}
    began = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, env=environment, start_new_session=True
    ) as child:
        try:
            printed = json.loads(child.communicate(timeout=cap)[0])
        except subprocess.TimeoutExpired:
            os.killpg(child.pid, signal.SIGKILL)
            printed = None
    return time.perf_counter() - began, printed


def judged(options, found):
    if found is None:
        return "unfinished"
    if not (options.data_dir / "reference.json").exists():
        return "no reference"
    reference = problems.standard(options.data_dir)["lynx-hare"].reference()
    mean, sd = (np.array([reference[key][n] for n in contenders.NAMES]) for key in ("mean", "sd"))
    errors = [*abs(found["mean"] - mean) / sd, *abs(found["sd"] / sd - 1)]
    errors.append(
        abs((found["log_evidence"] or reference["log_evidence"]) - reference["log_evidence"])
    )
    return ("right" if max(errors) < 0.1 else "wrong") + (
        f", ESS {found['ess']:,.0f}" if "ess" in found else ""
    )


def peers(options):
    path = data_file(options, "lynx-hare")
    with tempfile.TemporaryDirectory() as cache:
        (cold, found), (warm, _) = (process("imisjax", path, options.cap, cache) for _ in range(2))
    for peer in options.peers:
        seconds, theirs = process(peer, path, options.cap)
        note = f"ours {judged(options, found)}; theirs {judged(options, theirs)}"
        yield row("`lynx-hare`, whole process, empty cache", cold, peer, seconds, note=note)
        if peer == "nuts":
            yield row("the same, cache warm", warm, peer, seconds, note=note)


def beside_imports(options):
    path = data_file(options, "lynx-hare")
    floor = min(process("imports", path, options.cap)[0] for _ in range(3))
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty cache", "cache warm"):
            ours = process("imisjax", path, options.cap, cache)[0]
            yield row(f"`lynx-hare`, {state}", ours, "import JAX, NumPyro and pandas", floor)


def cpu_seconds(name, path, cap):
    before = sum(os.times()[2:4])
    printed = process(name, path, cap)[1]
    return sum(os.times()[2:4]) - before, printed


def regression(options):
    (ours, found), (theirs, other) = (
        cpu_seconds(name, "", options.cap) for name in ("regression", "regression_by_nuts")
    )
    yield row("a regression, CPU time", ours, "NUTS", theirs, note=f"{found}; {other}")


def boehm(options):
    """For the other side, run pypesto in benchmarks.peers."""
    (path,) = options.data_dir.glob("petab/Boehm*/*.yaml")
    ours, found = cpu_seconds("petab", path, options.cap)
    floor = cpu_seconds("imports", path, options.cap)[0]
    yield row("Boehm, CPU time", ours, "import JAX, NumPyro and pandas", floor, note=str(found))


def cold_start(options):
    path, beside = data_file(options, "fhn-one"), "import, and compile the likelihood once"
    floor = process("compile_once", path, options.cap)[0]
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty cache", "cache warm"):
            ours = process("demo_fit", path, options.cap, cache)[0]
            yield row(f"the demo's `Auto` fit, {state}", ours, beside, floor)


def optimiser(options):
    """Why the optimisers run on the host: the same climbs by optax, compiling included."""
    import optax

    path = data_file(options, "lynx-hare")
    log_likelihood, solver = contenders.lynx_hare_likelihood(path), optax.lbfgs()

    def loss(x):
        return -log_likelihood(jax.numpy.exp(x))

    def step(carry, _):
        x, state = carry
        value, slope = optax.value_and_grad_from_state(loss)(x, state=state)
        move, state = solver.update(slope, state, x, value=value, grad=slope, value_fn=loss)
        return (x + move, state), None

    starts = np.log(contenders.from_unit_cube(np.random.default_rng(0).uniform(0.3, 0.7, (10, 8))))
    climb = jax.jit(jax.vmap(lambda x: jax.lax.scan(step, (x, solver.init(x)), length=30)[0][0]))
    theirs = timed(lambda: jax.block_until_ready(climb.lower(starts).compile()))[0]
    model = lynx_hare.model(imis.read_table(path))
    ours = timed(lambda: imis.shotgun(model, [imis.strategies.Gradient()]))[0]
    yield row(
        "`shotgun` with `Gradient`, `lynx-hare`, compile and run",
        ours,
        "optax L-BFGS under `vmap`, compile alone",
        theirs,
    )


def growth(options):
    path = data_file(options, "fhn-one")
    table = imis.read_table(path)
    model, longer = (
        fhn(table),
        fhn(
            {"time": (t := np.linspace(0, 20, 1010))}
            | {s: np.interp(t, table["time"], table[s]) for s in "VR"}
        ),
    )
    base = best_of(1, lambda: imis.sample(model, n_draws=10_000))
    work = "`Auto`, `fhn-one`, 10,000 draws"
    yield row(
        work, base, "ten times the draws", timed(lambda: imis.sample(model, n_draws=100_000))[0]
    )
    yield row(
        work, base, "ten times the rows", best_of(1, lambda: imis.sample(longer, n_draws=10_000))
    )
    seconds, found = process("million", data_file(options, "fhn-full"), 900)
    note = f"peak memory {found['GiB']:.2f} GiB; converged: {found['converged']}"
    yield row(work, base, "a million draws of `fhn-full`, whole process", seconds, note=note)


def workers(options):
    table = imis.read_table(data_file(options, "lynx-hare"))
    quick = imis.BlackBoxModel(lynx_hare.prior(), black_box.log_likelihood_for(table))
    with loky.ProcessPoolExecutor(2) as pool:
        seconds, result = timed(lambda: imis.sample(quick, executor=pool))
    note = f"{judged(options, contenders.answer_of(result))}; {result.n_evaluations:,} calls"
    ours = timed(lambda: imis.sample(lynx_hare.model(table)))[0]
    yield row(
        "`lynx-hare` as an `ODEModel`, compiling included",
        ours,
        "as a black box on SciPy, two workers",
        seconds,
        note=note,
    )

    slow = imis.BlackBoxModel(lynx_hare.prior(), black_box.log_likelihood_for(table, 0.01))
    limit, work = options.black_box_calls, "black-box `lynx-hare` at 10 ms a call, two workers"
    imis.sample(slow, max_evaluations=50)
    alone, first = timed(lambda: imis.sample(slow, max_evaluations=limit))
    with loky.ProcessPoolExecutor(2) as pool:
        shared, second = timed(lambda: imis.sample(slow, max_evaluations=limit, executor=pool))
    same = all(np.array_equal(first.draws[name], second.draws[name]) for name in first.draws)
    yield row(work, shared, "no executor", alone, note=f"{limit:,} calls; same draws: {same}")


PARTS = {
    f.__name__: f for f in (likelihood, synthetic, cold_start, growth, workers, optimiser, peers)
} | {f.__name__: f for f in (beside_imports, regression, boehm)}


def measure(part, options):
    return list(PARTS[part](options))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--peers", nargs="+", default=["nuts", "nautilus", "dynesty"])
    parser.add_argument("--cap", type=float, default=900, help="seconds allowed to each peer")
    parser.add_argument("--black-box-calls", type=int, default=6000)
    parser.add_argument("--data-dir", type=Path, default=problems.DATA)
    options, rows = parser.parse_args(), []
    os.environ["IMISJAX_CACHE"] = "off"
    for part in options.parts:
        # A process for each part, so that none gains from what another compiled.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            found = fresh.submit(measure, part, options).result()
        print(*found, sep="\n", file=sys.stderr, flush=True)
        rows += found
    publish(rows, "speed", note=f"Devices: {jax.device_count()} {jax.default_backend()}.")


if __name__ == "__main__":
    main()
