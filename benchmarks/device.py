"""The CUDA engine: whether it agrees with the CPU, and how much quicker it is.

    python -m benchmarks.device                  on a machine with a card, in under eight minutes
    python -m benchmarks.device --without-gpu    the card's code, run on the CPU and assembled

`--models` takes examples and PEtab files. It fails if any answer differs.
"""

import argparse
import contextlib
import os
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import imisjax as imis
from benchmarks import emulation
from benchmarks.reporting import publish
from imisjax.evaluation import devices
from imisjax.evaluation.blocks import Runner
from imisjax.evaluation.offloading import agree
from imisjax.evaluation.target import Target
from imisjax.examples import EXAMPLES
from imisjax.models.ode import model as ode_model
from imisjax.solving.cuda.card import CardError

PETAB = Path(__file__).parents[2] / "shared" / "data" / "petab"
TIMED = ("fhn-full", "Boehm", "Elowitz")
SECONDS = {"diffrax": 12, "fit": 8}
"""The most for one batch by diffrax, as foreseen from a small one, and for one whole fit."""


# A model of each kind. Each function takes an engine.


def example(name, engine):
    """The examples take no engine, so it is put into their options."""
    options = ode_model.Options
    with mock.patch.object(ode_model, "Options", lambda _, *rest: options(engine, *rest)):
        return EXAMPLES[name].model()


def from_file(path, engine):
    return imis.from_petab(path, engine=engine)


def drug(data, engine, **options):
    def vector_field(t, y, p):
        cleared = p.get("own", p["k"]) * y["body"] * (1 + 0.1 * jnp.arctan(y["body"]))
        return {"gut": -p["speed"] * y["gut"], "body": p["speed"] * y["gut"] - cleared}

    return imis.ODEModel(
        {"k": dist.LogNormal(-2, 0.5), "speed": dist.LogNormal(0, 3), "lag": dist.Uniform(0, 1)},
        vector_field,
        lambda p: {"gut": 0.0, "body": 0.0},
        lambda t, y, p: {"level": dist.Normal(y["body"], 1.0)},
        data,
        engine=engine,
        t0=0,
        **options,
    )


def lag(p):
    return p["lag"]


def regimen(amount, **dose):
    table = {"time": [1.0, 5.0, 13.0, 30.0], "level": [4.0, 5.0, 6.0, 3.0]}
    return imis.Experiment(table, doses={"gut": imis.Dose(0, amount, lag=lag, **dose)})


def doses_and_events(engine):
    dialysis = imis.Event(lambda t, y, p: y["body"] - 7, lambda t, y, p: {"body": y["body"] / 2})
    return drug(regimen(10.0, duration=2.0, every=12, count=3), engine, events=[dialysis])


def steady_doses(engine):
    return drug(regimen(10.0, every=12, steady_state=True), engine)


def population(engine):
    return drug(
        [regimen(5.0 + i) for i in range(12)],
        engine,
        effects=lambda p: {"own": dist.LogNormal(jnp.log(p["k"]), 0.3)},
    )


KINDS = {
    "doses and events": doses_and_events,
    "steady doses": steady_doses,
    "population": population,
}


def builder(name):
    if name in KINDS:
        return KINDS[name]
    if name in EXAMPLES:
        return partial(example, name)
    path = Path(name) if Path(name).exists() else next(PETAB.glob(f"{name}*/*.yaml"), None)
    if path is None:
        raise SystemExit(f'"{name}" is no example, kind of model or PEtab problem here.')
    return partial(from_file, path)


# Agreement


def points(model, n):
    """Half from the prior, and for a published problem, half about its nominal values."""
    target, rng = Target(model), np.random.default_rng(0)
    x = target.draw_prior(rng, n)
    if nominal := getattr(model, "nominal", None):
        centre = target.from_points({name: [value] for name, value in nominal.items()})
        centre = np.where(np.isfinite(centre), centre, np.nan_to_num(3 * np.sign(centre)))
        x[::2] = centre + 0.01 * x[::2]
    return x, target.constrain(x).values


def answers(model, x, values, n_gradients):
    """From each program that a fit runs on a batch."""
    if model.population:
        joint = Target(model).likelihood.integral.joint
        return {"likelihood": joint(values, joint.draws(values, 2, np.random.default_rng(0)))}
    found = {"likelihood": Runner(model.likelihood())(values)}
    if n_gradients:
        squares = model.least_squares()
        program = squares.linearisation if squares else model.gradient()
        found["derivatives"] = Runner(program)(x[:n_gradients], values=values[:n_gradients])
    return found


def agreement(build, n_points, n_gradients):
    native, on_card = build("native"), build("cuda")
    x, values = points(native, n_points)
    ours, theirs = (answers(model, x, values, n_gradients) for model in (native, on_card))
    row = {}
    for what in ours:
        pairs = zip(jax.tree.leaves(ours[what]), jax.tree.leaves(theirs[what]), strict=True)
        same = [np.isclose(a, b, 0, 0, True).reshape(len(a), -1).all(1) for a, b in pairs]
        row[what] = f"agree, {np.all(same, 0).mean():.0%} to the last bit"
        if not agree(ours[what], theirs[what]):
            row[what] = "MISMATCH"
    if (settings := on_card.settings())["engine"] != "cuda":
        row["likelihood"] = f"MISMATCH: {settings['engine reason']}"
    return {"states": native.n_states} | row


def without_gpu(name, n_gradients):
    """Registers and spills are the most of any routine, and seconds the sum over them."""
    build, row = builder(name), {"model": Path(name).stem}
    with emulation.emulated() as card:
        row |= agreement(build, 48, 0)
        n_plain = len(card.texts)
        row |= agreement(build, 48, n_gradients) if n_gradients else {}
    found = [emulation.assembled(text) for text in card.texts]
    for prefix, own in (("", found[:n_plain]), ("derivatives: ", found[n_plain:])):
        for key in ("registers", "spilled bytes") if own else ():
            row[prefix + key] = max(routine[key] for routine in own)
        row[prefix + "seconds"] = round(sum(routine["seconds"] for routine in own), 1)
    return row


# Speed


def seconds_for(model, values):
    runner = Runner(model.likelihood())
    runner(values[: len(values) // 8])
    times = []
    while len(times) < 3 and sum(times) < 3:
        began = time.perf_counter()
        runner(values)
        times.append(time.perf_counter() - began)
    return min(times)


def speed(name, n_points):
    """Diffrax gets fewer points if it is slow, and the ratio is then for each point."""
    build = builder(name)
    native = build("native")
    x, values = points(native, n_points)
    on_card, on_cores = seconds_for(build("cuda"), values), seconds_for(native, values)
    with mock.patch.dict(os.environ, IMISJAX_DEVICE_BATCH="1"):
        by_diffrax, n = build("diffrax"), min(n_points, 8192)
        seconds = seconds_for(by_diffrax, values[:n])
        if n < n_points and seconds * n_points / n < SECONDS["diffrax"]:
            seconds, n = seconds_for(by_diffrax, values), n_points
    return {
        "model": name,
        "points a second": f"{n_points / on_card:,.0f}",
        "native / cuda": f"{on_cores / on_card:.2f}",
        "diffrax / cuda": f"{seconds / n * n_points / on_card:.2f} (at {n:,})",
        "crossover": Runner(build("auto").likelihood()).crossover(values, values),
    }


def by_xla(name, n_points):
    """Models that are no ODE run through JAX. Their random numbers may differ in rounding."""
    model = EXAMPLES[name].model()
    draws, row = model.prior.layout.unpack(model.prior.some_values(n_points)), {"model": name}
    for place, batch in (("CPU", "inf"), ("card", "1")):
        with mock.patch.dict(os.environ, IMISJAX_DEVICE_BATCH=batch):
            imis.evaluate(model, draws)
            began = time.perf_counter()
            row[f"median on the {place}"] = f"{np.median(imis.evaluate(model, draws)):.6g}"
            row[f"seconds on the {place}"] = f"{time.perf_counter() - began:.3f}"
    return row


def whole_fit(method):
    row = {"method": method}
    for engine in ("native", "auto"):
        chosen = imis.Auto() if method == "auto" else EXAMPLES["fhn-full"].method(method)
        result = imis.sample(example("fhn-full", engine), chosen, max_seconds=SECONDS["fit"] * 3)
        row[f"log evidence, {engine}"] = f"{result.log_evidence:.2f} ± {result.log_evidence_se:.2f}"
        row[f"seconds, {engine}"] = f"{result.seconds:.1f}"
    return row


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--models", nargs="+")
    parser.add_argument("--without-gpu", action="store_true")
    parser.add_argument("--gradients", type=int, default=2, help="points with sensitivities")
    parser.add_argument("--points", type=int, default=65_536, help="in a timed batch")
    parser.add_argument("--rehearse", action="store_true", help="all of it, on an emulated card")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", imis.NotConvergedWarning)
    timed = options.models or (TIMED if PETAB.is_dir() else TIMED[:1])
    checked = options.models or [*KINDS, "eyam", *timed]

    rows = []
    if options.without_gpu:
        for name in checked:
            rows.append(without_gpu(name, options.gradients))
            print(rows[-1], flush=True)
        publish(rows, "device-code")
        return exit_status(rows)
    with emulation.emulated() if options.rehearse else contextlib.nullcontext():
        try:
            note = f"Cards: {', '.join(card.name for card in devices.cards())}."
        except CardError as reason:
            raise SystemExit(f"There is no card here: {reason}. Pass --without-gpu.") from None
        rows = [{"model": k} | agreement(builder(k), 256, options.gradients) for k in checked]
        publish(rows, "device-agreement", note=note)
        publish([speed(name, options.points) for name in timed], "device-speed", note=note)
        others = [
            by_xla(name, options.points // 16) for name in ("theta-ricker", "theta-ricker-exact")
        ]
        publish(others, "device-jax", note=note)
        publish([whole_fit(name) for name in ("opt", "shopt", "auto")], "device-fits", note=note)
    return exit_status(rows)


def exit_status(rows):
    return int(any("MISMATCH" in str(cell) for row in rows for cell in row.values()))


if __name__ == "__main__":
    sys.exit(main())
