"""The ten standard problems, their reference answers, and what it means to be right."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import imisjax as imis
from imisjax.examples import EXAMPLES

DATA = Path(__file__).parents[2] / "shared" / "data"
FILES = {
    "fhn-one": "fhn_model1.csv",
    "fhn-full": "fhn_model2.csv",
    "eyam": "eyam.csv",
    "theta-ricker": "theta_ricker.csv",
    "lynx-hare": "lynx_hare.csv",
}
EXACT = ("fhn-one", "eight-schools", "eggbox", "log-gamma", "far-gaussian")
SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@dataclass(frozen=True)
class Problem:
    model: Callable
    reference: Callable
    """Gives `log_evidence`, and any of `mean`, `sd`, `probabilities`, `masses` and `slack`."""


def eight_schools():
    def log_likelihood(p):
        return (
            dist.Normal(p["mu"] + p["tau"] * p["z"], SCHOOL_ERRORS).log_prob(SCHOOL_EFFECTS).sum()
        )

    prior = {"mu": dist.Normal(0, 5), "tau": dist.HalfCauchy(5), "z": dist.Normal(np.zeros(8), 1)}
    return imis.Model(prior, log_likelihood)


def eggbox():
    prior = {"x": dist.Uniform(np.zeros(2), 10 * np.pi)}
    return imis.Model(prior, lambda p: (2 + jnp.cos(p["x"] / 2).prod()) ** 5)


def log_gamma():
    def log_likelihood(p):
        low, high = 30 * (p["x"] - 1 / 3), 30 * (p["x"] - 2 / 3)
        skewed, normal = lambda z: z - jnp.exp(z), dist.Normal().log_prob
        return (
            jnp.logaddexp(skewed(low[0]), skewed(high[0]))
            + jnp.logaddexp(normal(low[1]), normal(high[1]))
            + skewed(high[2:6]).sum()
            + normal(high[6:]).sum()
            + np.log(30.0**10 / 4)
        )

    return imis.Model({"x": dist.Uniform(np.zeros(10), 1)}, log_likelihood)


def far_gaussian(d=30):
    covariance = 0.01 * 0.9 ** abs(np.subtract.outer(np.arange(d), np.arange(d)))
    precision = np.linalg.inv(covariance)
    constant = -0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1]
    return imis.Model(
        {"x": dist.Normal(np.zeros(d), 1)},
        lambda p: constant - 0.5 * (p["x"] - 5) @ precision @ (p["x"] - 5),
    )


def rosenbrock(d=10):
    def log_likelihood(p):
        x = p["x"]
        return -(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    return imis.Model({"x": dist.Uniform(np.full(d, -5.0), 5)}, log_likelihood)


def standard(folder=DATA):
    """The problems whose answers are in `folder`/reference.json, by name."""
    models = {
        name: lambda name=name: EXAMPLES[name].model(Path(folder) / FILES[name]) for name in FILES
    }
    for build in (eight_schools, eggbox, log_gamma, far_gaussian, rosenbrock):
        models[build.__name__.replace("_", "-")] = build

    def reference(name):
        return json.loads((Path(folder) / "reference.json").read_text())[name]

    return {name: Problem(m, lambda name=name: reference(name)) for name, m in models.items()}


def faults(result, reference):
    """The ways in which `result` is not right. Empty if it is."""
    slack, found = reference.get("slack", 1), []
    if not result.converged:
        found.append("not converged")
    if not abs(error := result.log_evidence - reference["log_evidence"]) <= 0.1 * slack:
        found.append(f"log evidence off by {error:.2f}")
    for name, mean in reference.get("mean", {}).items():
        z = (result.draws[name] - np.array(mean)) / np.array(reference["sd"][name])
        if (off := abs(z.mean(0)).max()) > 0.1 * slack:
            found.append(f"mean of {name} off by {off:.2f} sd")
        if (off := abs(np.clip(z, -6, 6).std(0) - 1).max()) > 0.1 * slack:
            found.append(f"sd of {name} off by {off:.0%}")
    for name, chances in reference.get("probabilities", {}).items():
        draws = result.draws[name]
        if max(abs((draws == int(value)).mean() - p) for value, p in chances.items()) > 0.025:
            found.append(f"probabilities of {name}")
    for name, quantiles in reference.get("quantiles", {}).items():
        shares = (result.draws[name][:, None] < quantiles).mean(0)
        allowed = 0.03 if len(result.draws[name]) >= 10_000 else 0.12
        if (off := abs(shares - [0.05, 0.5, 0.95]).max()) > allowed:
            found.append(f"quantiles of {name} off by {off:.3f}")
    if "masses" in reference:
        masses = [mode.mass for mode in result.modes if mode.mass > 0.01]
        expected = sorted(reference["masses"], reverse=True)
        if len(masses) != len(expected):
            found.append(f"{len(masses)} modes, not {len(expected)}")
        elif abs(np.subtract(masses, expected)).max() > 0.02:
            found.append("masses of the modes")
    return found


def silently_wrong(result, reference):
    """Converged, although it misses a substantial mode or the log evidence by over 0.5."""
    n_modes = sum(mode.mass > 0.01 for mode in result.modes)
    missed = n_modes < len(reference.get("masses", ()))
    return result.converged and (
        missed or abs(result.log_evidence - reference["log_evidence"]) > 0.5
    )


def theophylline(data=None, centred=True):
    table = imis.read_table(DATA / "population" / "theophylline.csv") if data is None else data
    subjects = [
        imis.Experiment(rows, t0=0, doses={"gut": {0: rows["Dose"].iloc[0]}}, name=f"{label:g}")
        for label, rows in table.groupby("Id")
    ]
    medians, names = {"ka": 1.0, "V": 30.0, "CL": 3.0}, ("ka", "V", "CL")
    prior = {name: dist.LogNormal(np.log(median), 1) for name, median in medians.items()}
    prior |= {f"omega_{k}": dist.HalfNormal(s) for k, s in zip(names, (1, 0.5, 0.5), strict=True)}

    def effects(p):
        if centred:
            return {f"{k}_i": dist.LogNormal(jnp.log(p[k]), p[f"omega_{k}"]) for k in names}
        return {f"eta_{k}": dist.Normal(0, p[f"omega_{k}"]) for k in names}

    def own(p, k):
        return p[f"{k}_i"] if centred else p[k] * jnp.exp(p[f"eta_{k}"])

    def field(t, y, p):
        absorbed = own(p, "ka") * y["gut"]
        return {"gut": -absorbed, "body": absorbed - own(p, "CL") / own(p, "V") * y["body"]}

    return imis.ODEModel(
        prior | {"sd": dist.HalfNormal(1.0)},
        field,
        lambda p: {"gut": 0.0, "body": 0.0},
        lambda t, y, p: {"Concentration": dist.Normal(y["body"] / own(p, "V"), p["sd"])},
        subjects,
        effects=effects,
    )


def phenobarbital(data=None):
    subjects = imis.Experiment.from_nonmem(
        DATA / "population" / "phenobarbital.dta" if data is None else data,
        compartments=["body"],
        observed="DV",
        covariates=["WGT", "APGR"],
    )

    def effects(p):
        volume = p["V"] * p["WGT"] * jnp.where(p["APGR"] < 5, p["apgar"], 1)
        return {
            "CL_i": dist.LogNormal(jnp.log(p["CL"] * p["WGT"]), p["omega_CL"]),
            "V_i": dist.LogNormal(jnp.log(volume), p["omega_V"]),
        }

    def observe(t, y, p):
        level = y["body"] / p["V_i"]
        return {"DV": dist.Normal(level, p["sd"] * level)}

    prior = {
        "CL": dist.LogNormal(np.log(0.005), 1),
        "V": dist.LogNormal(0, 1),
        "apgar": dist.LogNormal(0, 0.5),
    }
    return imis.ODEModel(
        prior | {name: dist.HalfNormal(0.5) for name in ("omega_CL", "omega_V", "sd")},
        lambda t, y, p: {"body": -p["CL_i"] / p["V_i"] * y["body"]},
        lambda p: {"body": 0.0},
        observe,
        subjects,
        effects=effects,
    )


def warfarin():
    """Concentrations and clotting, with seven effects, one of which is a lag."""
    medians = {"lag": 1, "ka": 1, "V": 8, "CL": 0.1, "E0": 100, "kout": 0.05, "IC50": 1}
    prior = {k: dist.LogNormal(np.log(v), 0.5 if k == "E0" else 1) for k, v in medians.items()}
    prior |= {f"omega_{k}": dist.HalfNormal(1 if k == "ka" else 0.5) for k in medians}
    prior |= {"a": dist.HalfNormal(1), "b": dist.HalfNormal(0.3), "sd": dist.HalfNormal(10)}
    subjects = imis.Experiment.from_nonmem(
        DATA / "population" / "warfarin.csv",
        compartments=["gut"],
        observed={1: "level", 2: "clotting"},
        lags={"gut": "lag_i"},
    )

    def field(t, y, p):
        absorbed = p["ka_i"] * y["gut"]
        level = y["body"] / p["V_i"]
        made = p["E0_i"] * p["IC50_i"] / (p["IC50_i"] + level)
        body = absorbed - p["CL_i"] * level
        return {"gut": -absorbed, "body": body, "E": p["kout_i"] * (made - y["E"])}

    def observe(t, y, p):
        level = y["body"] / p["V_i"]
        return {
            "level": dist.Normal(level, p["a"] + p["b"] * level),
            "clotting": dist.Normal(y["E"], p["sd"]),
        }

    def effects(p):
        return {f"{k}_i": dist.LogNormal(jnp.log(p[k]), p[f"omega_{k}"]) for k in medians}

    def start(p):
        return {"gut": 0.0, "body": 0.0, "E": p["E0_i"]}

    return imis.ODEModel(prior, field, start, observe, subjects, effects=effects)


def _correlated(file, medians, observed, field, start, observe, centred, noises=("sd",)):
    """The logs of each subject's values are multivariate normal. The functions are given those
    values last. Unless it is `centred`, the effects are NONMEM's etas."""
    q = len(medians)
    prior = {
        "median": dist.LogNormal(np.log(medians), 1),
        "omega": dist.HalfNormal(np.full(q, 0.4)),
        "root": dist.LKJCholesky(q, 2.0),
    }

    def effects(p):
        mean = jnp.log(p["median"]) if centred else jnp.zeros(q)
        return {"b": dist.MultivariateNormal(mean, scale_tril=p["omega"][:, None] * p["root"])}

    def own(p):
        return jnp.exp(p["b"]) if centred else p["median"] * jnp.exp(p["b"])

    return imis.ODEModel(
        prior | dict.fromkeys(noises, dist.HalfNormal(0.5)),
        lambda t, y, p: field(y, own(p)),
        lambda p: start(own(p)),
        lambda t, y, p: observe(y, p, own(p)),
        imis.Experiment.from_nonmem(
            DATA / "population" / file, compartments=["gut"], observed=observed
        ),
        effects=effects,
    )


def _disposition(y, own):
    clearance, central, flow, peripheral, ka = own[:5]
    exchange = flow * (y["central"] / central - y["peripheral"] / peripheral)
    gain = ka * y["gut"] - clearance * y["central"] / central - exchange
    return {"gut": -ka * y["gut"], "central": gain, "peripheral": exchange}


def _empty(own):
    return {"gut": 0.0, "central": 0.0, "peripheral": 0.0}


def _level(y, p, own):
    return {"level": dist.LogNormal(jnp.log(y["central"] / own[1]), p["sd"])}


def two_compartments(centred=True):
    medians = np.array([4.0, 70, 4, 40, 1])
    return _correlated(
        "two_compartments.csv", medians, "level", _disposition, _empty, _level, centred
    )


def friberg(centred=True):
    """The same drug, which holds back the making of white cells."""

    def field(y, own):
        transit, baseline, gamma, alpha = own[5:]
        cells = y["cells"]
        spared = 1 - jnp.minimum(1, alpha * y["central"] / own[1])
        fed = cells[0] * spared * (baseline / cells[-1]) ** gamma
        return _disposition(y, own) | {"cells": 4 / transit * (jnp.append(fed, cells[:-1]) - cells)}

    def start(own):
        return _empty(own) | {"cells": jnp.full(5, own[6])}

    def observe(y, p, own):
        return _level(y, p, own) | {"count": dist.LogNormal(jnp.log(y["cells"][-1]), p["sd_cells"])}

    medians = np.array([4.0, 70, 4, 40, 1, 125, 5, 0.17, 3e-4])
    observed = {2: "level", 3: "count"}
    noises = "sd", "sd_cells"
    return _correlated("friberg.csv", medians, observed, field, start, observe, centred, noises)


def theta_ricker_exact():
    return EXAMPLES["theta-ricker-exact"].model(DATA / "theta_ricker.csv")


def consett(n_particles=None):
    def step(key, t, y, p, dt):
        one, other = jax.random.split(key)
        infected = imis.random.binomial(one, y["S"], 1 - jnp.exp(-p["beta"] * y["I"] * dt / 38000))
        removed = imis.random.binomial(other, y["I"], 1 - jnp.exp(-p["gamma"] * dt))
        return {"S": y["S"] - infected, "I": y["I"] + infected - removed, "R": y["R"] + removed}

    return imis.StateSpaceModel(
        prior={
            "beta": dist.LogNormal(np.log(15), 0.5),
            "gamma": dist.LogNormal(0, 0.5),
            "eta": dist.LogNormal(np.log(0.05), 0.5),
            "rho": dist.Beta(5.0, 5.0),
        },
        initial_state=lambda key, p: {"S": jnp.round(38000 * p["eta"]), "I": 1, "R": 0},
        step=step,
        observe=lambda t, y, p: {"cases": dist.NegativeBinomial2(0.1 + p["rho"] * y["R"], 10.0)},
        data=imis.read_table(DATA / "state_space" / "consett_1948.csv", time="week").head(42),
        t0=0,
        dt=1 / 7,
        incidence=["R"],
        n_particles=n_particles,
    )


def age_seir(walk=False, n_steps=16, data=None, **options):
    """Three ages, and a weekly random walk on transmission, written as its steps or as a `walk`.
    Data with a column of admissions get a second stream."""
    people = np.array([2e5, 6e5, 2e5])
    contacts = np.array([[0.7, 0.5, 0.06], [0.17, 0.8, 0.1], [0.06, 0.3, 0.25]])
    knots = 7.0 * np.arange(n_steps + 1)
    if data is None:
        table = imis.read_table(DATA / "age_seir.csv")
        data = imis.by_group(table, ["child", "adult", "old"], "cases")
    prior = {"R0": dist.LogNormal(np.log(2), 0.3), "step_sd": dist.HalfNormal(0.2)}
    if walk:
        prior["path"] = lambda p: dist.GaussianRandomWalk(p["step_sd"], n_steps)
    else:
        prior["z"] = dist.Normal(np.zeros(n_steps), 1)
    prior["seed"] = dist.LogNormal(np.log(100), 1)
    prior["size"] = dist.LogNormal(np.log(20), 1)
    prior["report"] = dist.Beta(np.array([4.0, 12, 24]), np.array([36.0, 28, 16]))
    if "admissions" in data:
        prior["admitted"] = dist.LogNormal(np.log(0.02), 1)

    def reproduction(t, p):
        path = p["path"] if walk else jnp.cumsum(p["step_sd"] * p["z"])
        return p["R0"] * jnp.exp(jnp.interp(t, knots, jnp.append(0.0, path)))

    def field(t, y, p):
        infections = reproduction(t, p) / 4 * y["S"] * (contacts @ (y["I"] / people))
        onsets = y["E"] / 3
        passed = 0.6 * y["waiting"]
        return {
            "S": -infections,
            "E": infections - onsets,
            "I": onsets - y["I"] / 4,
            "waiting": jnp.vstack([onsets, passed[:-1]]) - passed,
            "C": passed[-1],
        }

    def start(p):
        seeded = p["seed"] * people / people.sum()
        empty = {"waiting": jnp.zeros((3, 3)), "C": jnp.zeros(3)}
        return {"S": people - 2 * seeded, "E": seeded, "I": seeded} | empty

    def observe(t, y, p):
        seen = {"cases": dist.NegativeBinomial2(p["report"] * y["C"] + 0.01, p["size"])}
        if "admissions" in data:
            seen["admissions"] = dist.Poisson(p["admitted"] * y["C"].sum() + 0.01)
        return seen

    options.setdefault("outputs", lambda t, y, p: {"R": reproduction(t, p)})
    return imis.ODEModel(prior, field, start, observe, data, t0=0, incidence={"C": 1}, **options)
