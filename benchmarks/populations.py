"""Population models: their answers, calibration and cost. python -m benchmarks.populations"""

import argparse
import json
import resource
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp, softmax

import imisjax as imis
from benchmarks import problems
from benchmarks.reporting import in_a_process, publish

PRIOR = {
    "k": dist.LogNormal(np.log(0.2), 0.5),
    "V": dist.LogNormal(np.log(10), 0.5),
    "omega_k": dist.HalfNormal(0.4),
    "omega_V": dist.HalfNormal(0.4),
    "sd": dist.LogNormal(np.log(0.15), 0.4),
}
TIMES = np.array([1.0, 4, 10])
TWO_COMPARTMENTS = problems.DATA / "population" / "two_compartments.csv"


def simulated(truth, n_subjects, rng):
    """A bolus into one compartment, from its closed form. Also returns each subject's k."""
    k, volume = (
        truth[name] * rng.lognormal(0, truth[f"omega_{name}"], (n_subjects, 1)) for name in "kV"
    )
    levels = (
        100 / volume * np.exp(-k * TIMES) * rng.lognormal(0, truth["sd"], (n_subjects, len(TIMES)))
    )
    model = imis.ODEModel(
        PRIOR,
        lambda t, y, p: {"body": -p["k_i"] * y["body"]},
        lambda p: {"body": 100.0},
        lambda t, y, p: {"level": dist.LogNormal(jnp.log(y["body"] / p["V_i"]), p["sd"])},
        [{"time": TIMES, "level": own} for own in levels],
        t0=0,
        effects=lambda p: {f"{k}_i": dist.LogNormal(jnp.log(p[k]), p[f"omega_{k}"]) for k in "kV"},
    )
    return model, k[:, 0]


MODELS = {
    "theophylline": problems.theophylline,
    "phenobarbital": problems.phenobarbital,
    "warfarin-pkpd": problems.warfarin,
    "two-compartments": problems.two_compartments,
    "two-compartments as etas": lambda: problems.two_compartments(centred=False),
    "friberg": problems.friberg,
}


def ours(name, seed):
    """A published study, or so many simulated subjects."""
    truth = {"k": 0.2, "V": 10, "omega_k": 0.3, "omega_V": 0.2, "sd": 0.15}
    rng = np.random.default_rng(0)
    model = simulated(truth, int(name), rng)[0] if name.isdigit() else MODELS[name]()
    result = imis.sample(model, n_draws=1000, seed=seed, max_seconds=600)
    verdict = "converged" if result.converged else "NOT converged"
    if not name.isdigit():
        known = json.loads((problems.DATA / "reference.json").read_text())[name.split()[0]]
        known = {"log_evidence": result.log_evidence} | known  # Two have none.
        faults = problems.faults(result, known | {"slack": 2 * known.get("slack", 1)})
        verdict = "; ".join(faults) or "right"
    return {
        "verdict": verdict,
        "log evidence": f"{result.log_evidence:.2f} ± {result.log_evidence_se:.2f}",
        "ESS": round(result.ess),
        "MiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }


def answers(options):
    """Each fit is a process of its own, with nothing cached."""
    for name in options.models:
        for seed in range(100, 100 + options.seeds):
            found, seconds = in_a_process(__spec__.name, "--one", name, "--seeds", seed)
            yield {"model": name, "seed": seed} | found | seconds


def linear(n_subjects, n_states, seed):
    """A chain of compartments, whose starts and inflows are normal effects; and its evidence."""
    rng = np.random.default_rng([seed, 1])
    rates = np.linspace(1, 0.2, n_states)
    flows = np.diag(rates[:-1], -1) - np.diag(rates)
    times = np.array([0.3, 1, 2, 4, 8, 16])
    whole = np.block([[flows, np.eye(n_states) / 4], [np.zeros((n_states, 2 * n_states))]])
    design = np.concatenate([expm(t * whole)[[0, n_states - 1]] for t in times])
    seen = rng.normal(1, 0.5, (n_subjects, 2 * n_states)) @ design.T
    seen += rng.normal(0, 0.3, seen.shape)
    prior = {"mu": dist.Normal(0, 2), "omega": dist.HalfNormal(1), "sd": dist.HalfNormal(1)}
    model = imis.ODEModel(
        prior,
        lambda t, y, p: {"x": flows @ y["x"] + p["b"][n_states:] / 4},
        lambda p: {"x": p["b"][:n_states]},
        lambda t, y, p: {"x": dist.Normal(y["x"][np.array([0, -1])], p["sd"])},
        [{"time": times, "x": own.reshape(-1, 2)} for own in seen],
        t0=0,
        effects=lambda p: {"b": dist.Normal(p["mu"] * jnp.ones(2 * n_states), p["omega"])},
    )

    # The mean is integrated in closed form, and the two spreads on a grid.
    sizes, axes = np.linalg.eigh(design @ design.T)
    grid, step = np.linspace(0.001, 2, 800, retstep=True)
    variances = grid[:, None, None] ** 2 * sizes.clip(0) + grid[:, None] ** 2
    turned = seen @ axes
    slope = design.sum(1) @ axes
    precision = (n_subjects * slope**2 / variances).sum(2) + 1 / 4
    pull = (turned.sum(0) * slope / variances).sum(2)
    logs = -((turned**2).sum(0) / variances + n_subjects * np.log(2 * np.pi * variances)).sum(2) / 2
    logs += (pull**2 / precision - np.log(4 * precision)) / 2
    logs += np.add.outer(*[stats.halfnorm.logpdf(grid) + np.log(step)] * 2)
    return model, logsumexp(logs)


def exact(options):
    for n_subjects, n_states, n_runs in ((150, 5, 1), (12, 2, options.data_sets // 2)):
        runs = []
        for seed in range(n_runs):
            model, truth = linear(n_subjects, n_states, seed)
            result = imis.sample(model, n_draws=1000, seed=seed)
            runs.append([result.log_evidence - truth, result.log_evidence_se, result.converged])
        misses, errors, converged = np.array(runs).T
        yield {
            "subjects": n_subjects,
            "effects": 2 * n_states,
            "converged": f"{converged.sum():.0f} of {n_runs}",
            "within two standard errors": (abs(misses) < 2 * errors).sum(),
            "mean miss": f"{misses.mean():+.3f}",
            "mean standard error": f"{errors.mean():.3f}",
        }


@np.errstate(over="ignore", invalid="ignore")
def ranks_by_quadrature(model, result, truth):
    """A second route: V's effect is integrated in closed form, and k's on a grid."""
    drawn = np.log(np.column_stack(list(result.draws.values())))
    proposal = stats.multivariate_t(drawn.mean(0), np.cov(drawn.T), 5, seed=0)
    x, z, n = proposal.rvs(3000), np.linspace(-6, 6, 121), len(TIMES)
    k, volume, omega_k, omega_v, sd = np.exp(x).T[..., None, None]
    logs = np.log(100 / model.time_courses.columns["level"]).reshape(-1, 1, n)
    misses = logs - np.log(volume)[..., None] - (k * np.exp(omega_k * z))[..., None] * TIMES
    spread = sd**2 + n * omega_v**2
    squares = ((misses**2).sum(-1) - omega_v**2 / spread * misses.sum(-1) ** 2) / sd**2
    each = logsumexp(-(squares + z**2 + np.log(spread * sd ** (2 * n - 2))) / 2, -1)
    priors = sum(
        np.asarray(d.log_prob(np.exp(own))) + own
        for d, own in zip(PRIOR.values(), x.T, strict=True)
    )
    log_weights = np.nan_to_num(each.sum(1) + priors - proposal.logpdf(x), nan=-np.inf)
    return softmax(log_weights) @ (x < np.log(list(truth.values())))


def calibration(options):
    """Over data sets drawn from the prior, the truth's rank among the draws must be uniform."""
    ranks, exact, n_converged = [], [], 0
    for seed in range(options.data_sets):
        keys = jax.random.split(jax.random.key(seed), len(PRIOR))
        truth = {
            name: float(d.sample(key)) for (name, d), key in zip(PRIOR.items(), keys, strict=True)
        }
        model, k = simulated(truth, 12, np.random.default_rng(seed))
        result = imis.sample(model, seed=seed, n_draws=1000)
        own = {"the first subject's k": (result.effects["k_i"][:, 0] < k[0]).mean()}
        ranks.append({name: (result.draws[name] < truth[name]).mean() for name in truth} | own)
        exact.append(dict(zip(truth, ranks_by_quadrature(model, result, truth), strict=True)))
        n_converged += result.converged
    exact, half = pd.DataFrame(exact), len(ranks) // 2

    def uniformity(column):
        parts = column[:half], column[half:], column
        return ", ".join(f"{stats.kstest(part, 'uniform').pvalue:.3f}" for part in parts)

    for name, column in pd.DataFrame(ranks).items():
        yield {
            "quantity": name,
            "Kolmogorov-Smirnov p: first half, second, all": uniformity(column),
            "by quadrature": uniformity(exact[name]) if name in exact else "",
            "mean difference in rank": f"{(column - exact[name]).mean():+.3f}"
            if name in exact
            else "",
            "converged": f"{n_converged} of {len(ranks)}",
        }


def nuts(n_draws):
    """NumPyro's, on closed forms, with all the effects as parameters that are not centred."""
    import numpyro
    from numpyro.diagnostics import effective_sample_size

    records = pd.read_csv(TWO_COMPARTMENTS, na_values=".")
    doses = records[records["EVID"] == 1]
    amount, every, more = (doses[name].to_numpy()[:, None] for name in ("AMT", "II", "ADDL"))
    rows = records[records["EVID"] == 0]
    times, levels = (rows[name].to_numpy().reshape(len(doses), -1) for name in ("TIME", "DV"))
    n_given = np.minimum(np.ceil(times / every), more + 1)
    since = times - (n_given - 1) * every
    shared = problems.two_compartments().prior.distributions

    def model():
        p = {name: numpyro.sample(name, d) for name, d in shared.items()}
        z = numpyro.sample("z", dist.Normal(np.zeros((5, len(doses))), 1))
        own = p["median"][:, None] * jnp.exp((p["omega"][:, None] * p["root"]) @ z)
        clearance, central, flow, peripheral, ka = own[..., None]
        back = flow / peripheral
        total = (clearance + flow) / central + back
        gap = jnp.sqrt(total**2 - 4 * back * clearance / central)
        rates = [(total + gap) / 2, (total - gap) / 2, ka]
        level = 0.0
        for i, rate in enumerate(rates):
            weight = (back - rate) / (rates[i - 1] - rate) / (rates[i - 2] - rate)
            piled = jnp.expm1(-rate * every * n_given) / jnp.expm1(-rate * every)
            level += amount * ka / central * weight * piled * jnp.exp(-rate * since)
        is_seen = np.isfinite(levels)
        noise = dist.LogNormal(jnp.log(level), p["sd"]).mask(is_seen)
        numpyro.sample("DV", noise, obs=np.where(is_seen, levels, 1))

    start = {"median": np.array([4.0, 70, 4, 40, 1]), "z": np.zeros((5, len(doses)))}
    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_value(values=start))
    chain = numpyro.infer.MCMC(kernel, num_warmup=n_draws, num_samples=n_draws, progress_bar=False)
    chain.warmup(jax.random.key(0))
    jax.block_until_ready(chain.post_warmup_state)
    began = time.process_time()
    chain.run(jax.random.key(1))
    draws = chain.get_samples(group_by_chain=True)
    cells = np.column_stack([np.reshape(draws[name], (n_draws, -1)) for name in shared])
    ess = effective_sample_size(cells[None, :, cells.std(0) > 1e-9]).min()
    clearance = float(np.median(draws["median"][..., 0]))
    return {"ESS": float(ess), "sampling": time.process_time() - began, "CL": clearance}


def peers(options):
    """On two-compartments. NUTS's time is scaled to an ESS of 1,000 by that of its sampling."""
    if options.rscript:
        script = Path(__file__).with_name("saem.R")
        saem, own = in_a_process(script, TWO_COMPARTMENTS, program=[options.rscript])
        yield {"tool": "nlmixr2's SAEM", "CPU seconds": own["CPU seconds"], "CL": saem["CL"]}
    if options.nuts_draws:
        chain, own = in_a_process(
            __spec__.name, "--one", "nuts", "--nuts-draws", options.nuts_draws
        )
        scaled = own["CPU seconds"] + chain["sampling"] * (1000 / chain["ESS"] - 1)
        note = f"ESS {chain['ESS']:.0f} in {chain['sampling']:.0f} s of {own['CPU seconds']}"
        yield {"tool": "NUTS", "CPU seconds": round(scaled), "CL": chain["CL"], "note": note}


def growth(options):
    for n in (100, 1000):
        found, seconds = in_a_process(__spec__.name, "--one", n, "--seeds", 100)
        yield {"subjects": n} | found | seconds


def main():
    parts = {part.__name__: part for part in (answers, exact, calibration, peers, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=["answers"])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--nuts-draws", type=int, default=1000)
    parser.add_argument("--rscript", help="of an R that has nlmixr2")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one == "nuts":
        print(json.dumps(nuts(options.nuts_draws)))
    elif options.one:
        print(json.dumps(ours(options.one, options.seeds)))
    else:
        for name in options.parts:
            publish(parts[name](options), f"populations-{name}")


if __name__ == "__main__":
    main()
