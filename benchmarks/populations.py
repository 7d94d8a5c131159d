"""Population models: their answers, calibration and cost. python -m benchmarks.populations"""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, softmax

import imisjax as imis
from benchmarks import problems
from benchmarks.reporting import publish

PRIOR = {
    "k": dist.LogNormal(np.log(0.2), 0.5),
    "V": dist.LogNormal(np.log(10), 0.5),
    "omega_k": dist.HalfNormal(0.4),
    "omega_V": dist.HalfNormal(0.4),
    "sd": dist.LogNormal(np.log(0.15), 0.4),
}
TIMES = np.array([1.0, 4, 10])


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


def answers_of(builders, options):
    known = json.loads((problems.DATA / "reference.json").read_text())
    for name, build in builders.items():
        model = build()
        for seed in range(100, 100 + options.seeds):
            result = imis.sample(model, seed=seed, n_draws=options.n_draws)
            yield {
                "problem": name,
                "seed": seed,
                "right": "; ".join(problems.faults(result, known[name])) or "yes",
                "log evidence": f"{result.log_evidence:.3f} ± {result.log_evidence_se:.3f}",
                "reference": known[name]["log_evidence"],
                "calls": f"{result.n_evaluations:,}",
                "seconds": f"{result.seconds:.0f}",
            }


def answers(options):
    builders = {"theophylline": problems.theophylline, "phenobarbital": problems.phenobarbital}
    return answers_of(builders, options)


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


def in_a_process(*command):
    """Its last line of output as JSON, and the CPU seconds of the whole process."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return json.loads(done.stdout.splitlines()[-1]), seconds


def ours(what):
    truth = {"k": 0.2, "V": 10, "omega_k": 0.3, "omega_V": 0.2, "sd": 0.15}
    model = (
        simulated(truth, int(what), np.random.default_rng(0))[0]
        if what.isdigit()
        else problems.phenobarbital()
    )
    result = imis.sample(model)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"ess": result.ess, "converged": result.converged, "MiB": peak} | result.settings


def nuts(n_draws):
    """Every subject's effects as parameters, not centred, with diffrax from record to record."""
    import diffrax
    import numpyro
    from numpyro.diagnostics import effective_sample_size

    subjects = list(
        pd.read_csv(problems.DATA / "population" / "phenobarbital.dta", sep=r"\s+").groupby("ID")
    )
    width = max(len(rows) for _, rows in subjects)
    gap, amount, level = (
        np.array([np.pad(column(rows), (0, width - len(rows))) for _, rows in subjects])
        for column in (
            lambda r: np.diff(r["TIME"], prepend=0),
            lambda r: r["AMT"],
            lambda r: r["DV"],
        )
    )
    weight, apgar = (
        np.array([rows[name].iloc[0] for _, rows in subjects]) for name in ("WGT", "APGR")
    )

    def amounts(rate, gap, amount):
        def record(body, given):
            body = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, y, _: -rate * y), diffrax.Tsit5(), 0, given[0], 4.0, body,
                stepsize_controller=diffrax.PIDController(1e-6, 1e-9), max_steps=64, throw=False,
            ).ys[0] + given[1]  # fmt: skip
            return body, body

        return jax.lax.scan(record, 0.0, (gap, amount))[1]

    shared = problems.phenobarbital().prior.distributions

    def model():
        p = {name: numpyro.sample(name, d) for name, d in shared.items()}
        z = numpyro.sample("z", dist.Normal(np.zeros((2, len(weight))), 1))
        volume = (
            p["V"] * weight * jnp.where(apgar < 5, p["apgar"], 1) * jnp.exp(p["omega_V"] * z[0])
        )
        rate = p["CL"] * weight * jnp.exp(p["omega_CL"] * z[1]) / volume
        mean = (jax.vmap(amounts)(rate, gap, amount) / volume[:, None])[level > 0]
        numpyro.sample("DV", dist.Normal(mean, p["sd"] * mean), obs=level[level > 0])

    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median)
    chain = numpyro.infer.MCMC(kernel, num_warmup=n_draws, num_samples=n_draws, progress_bar=False)
    chain.run(jax.random.key(0))
    chain.post_warmup_state, began = chain.last_state, time.process_time()
    chain.run(jax.random.key(1))
    draws = chain.get_samples(group_by_chain=True)
    ess = min(float(effective_sample_size(np.asarray(draws[name]))) for name in shared)
    return {"ess": ess, "sampling": time.process_time() - began}


def peers(options):
    """Whole processes. NUTS's is scaled to our ESS by the time of its sampling alone."""
    this = sys.executable, "-m", "benchmarks.populations", "--one"
    found, seconds = in_a_process(*this, "phenobarbital")
    yield {"tool": "imisjax", "CPU seconds": f"{seconds:.0f}", "note": f"ESS {found['ess']:,.0f}"}
    if options.rscript:
        data = problems.DATA / "population" / "phenobarbital.dta"
        saem, own = in_a_process(options.rscript, Path(__file__).with_name("saem.R"), data)
        yield {
            "tool": "nlmixr2's SAEM",
            "CPU seconds": f"{own:.0f}",
            "note": f"CL {saem['CL']:.4f}",
        }
    if options.nuts_draws:
        chain, own = in_a_process(*this, "nuts", "--nuts-draws", str(options.nuts_draws))
        scaled = own + chain["sampling"] * (found["ess"] / chain["ess"] - 2)
        note = f"scaled from an ESS of {chain['ess']:.0f} in {chain['sampling']:.0f} s of sampling"
        yield {"tool": "NUTS with diffrax", "CPU seconds": f"{scaled:.0f}", "note": note}


def growth(options):
    for n in (100, 300, 1000):
        found, seconds = in_a_process(
            sys.executable, "-m", "benchmarks.populations", "--one", str(n)
        )
        shown = {name: found[name] for name in ("converged", "draws for each subject", "bank")}
        yield {"subjects": n, "CPU seconds": f"{seconds:.0f}", "MiB": f"{found['MiB']:.0f}"} | shown


def main():
    parts = {part.__name__: part for part in (answers, calibration, peers, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=["answers"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--n-draws", type=int, default=10_000)
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--nuts-draws", type=int, default=500)
    parser.add_argument("--rscript", help="of an R that has nlmixr2")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        return print(
            json.dumps(nuts(options.nuts_draws) if options.one == "nuts" else ours(options.one))
        )
    for name in options.parts:
        publish(parts[name](options), f"populations-{name}")
    return None


if __name__ == "__main__":
    main()
