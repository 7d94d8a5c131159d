"""Epidemics whose rates vary in time. python -m benchmarks.epidemics

Each fit is a process of its own, with nothing cached, and its time includes the imports.
"""

import argparse
import json
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree

import imisjax as imis
from benchmarks import limits, problems
from benchmarks.reporting import in_a_process, publish
from imisjax.evaluation.target import Target

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
"""Of 763 boys, from 22 January 1978 (British Medical Journal, 1978, 1:587)."""


def influenza():
    """An SIR model, whose rate has a factor from a network of 13 weights."""
    network = eqx.nn.MLP(2, "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)
    flat, unravel = ravel_pytree(weights)

    def field(t, y, p):
        factor = jnp.exp(eqx.combine(unravel(p["w"]), rest)(jnp.stack([y["S"], y["I"]]) / 763))
        infections = p["beta"] * factor * y["S"] * y["I"] / 763
        return {"S": -infections, "I": infections - p["gamma"] * y["I"]}

    prior = {
        "beta": dist.LogNormal(np.log(2), 0.5),
        "gamma": dist.LogNormal(np.log(0.5), 0.5),
        "first": dist.LogNormal(0, 1),
        "size": dist.LogNormal(np.log(10), 1),
        "w": dist.Normal(np.zeros(len(flat)), 0.5),
    }
    return imis.ODEModel(
        prior,
        field,
        lambda p: {"S": 763 - p["first"], "I": p["first"]},
        lambda t, y, p: {"in_bed": dist.NegativeBinomial2(y["I"] + 0.01, p["size"])},
        {"time": np.arange(1.0, 15), "in_bed": IN_BED},
        t0=0,
    )


def two_streams():
    """Forty weekly steps, with cases by age and admissions simulated from waves of R."""
    days = np.arange(1.0, 281)
    empty = {"time": days, "cases": np.ones((280, 3)), "admissions": np.ones(280)}
    weeks = np.arange(41)
    path = np.log(1.15 + 0.3 * np.cos(weeks / 2.5) + 0.35 * np.exp(-weeks) + weeks / 100)
    truth = {"R0": np.exp(path[0]), "step_sd": 0.1, "z": np.diff(path) / 0.1, "seed": 100.0}
    truth |= {"size": 20.0, "report": [0.1, 0.3, 0.6], "admitted": 0.02}
    point = {name: np.array([value]) for name, value in truth.items()}
    drawn = imis.predict(problems.age_seir(False, 40, empty), point).observations
    return problems.age_seir(False, 40, {"time": days} | {k: v[0] for k, v in drawn.items()})


MODELS = {
    "steps": problems.age_seir,
    "walk": lambda: problems.age_seir(walk=True),
    "two-streams": two_streams,
    "influenza": influenza,
}


def ours(name, seed):
    result = imis.sample(MODELS[name](), n_draws=1000, seed=seed, max_seconds=300)
    verdict = "converged" if result.converged else "NOT converged"
    if name in ("steps", "walk"):
        if name == "walk":
            steps = np.diff(result.draws["path"], axis=1, prepend=0)
            result.draws["z"] = steps / result.draws["step_sd"][:, None]
        known = json.loads((problems.DATA / "reference.json").read_text())["age-seir"]
        faults = problems.faults(result, known | {"slack": 2 * known.get("slack", 1)})
        verdict = "; ".join(faults) or "right"
    evidence = f"{result.log_evidence:.3f} ± {result.log_evidence_se:.3f}"
    return {"verdict": verdict, "log evidence": evidence, "ESS": round(result.ess)}


def nuts(form, n_draws):
    """NumPyro's, with a dense mass matrix, on the same field by diffrax."""
    import diffrax
    import numpyro
    from numpyro.diagnostics import effective_sample_size

    model = problems.age_seir(walk=form == "walk")
    prior, field, start, observe, data = model.recipe._arguments()[0]
    days = np.arange(len(data["time"]) + 1.0)

    def program():
        p = {}
        for name, d in prior.items():
            p[name] = numpyro.sample(name, d if isinstance(d, dist.Distribution) else d(p))
        counted = diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0, days[-1], 0.5, start(p), p,
            saveat=diffrax.SaveAt(ts=days), stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
            max_steps=512, throw=False,
        ).ys["C"]  # fmt: skip
        seen = observe(days[1:], {"C": abs(jnp.diff(counted, axis=0))}, p)["cases"]
        numpyro.sample("cases", seen, obs=data["cases"])

    kernel = numpyro.infer.NUTS(
        program, dense_mass=True, init_strategy=numpyro.infer.init_to_median
    )
    chain = numpyro.infer.MCMC(kernel, num_warmup=n_draws, num_samples=n_draws, progress_bar=False)
    chain.warmup(jax.random.key(0))
    jax.block_until_ready(chain.post_warmup_state)
    began = time.process_time()
    chain.run(jax.random.key(1))
    draws = chain.get_samples(group_by_chain=True)
    ess = min(float(np.min(effective_sample_size(np.asarray(own)))) for own in draws.values())
    return {"ESS": ess, "sampling": time.process_time() - began}


def answers(options):
    for name in options.models:
        for seed in range(100, 100 + options.seeds):
            found, seconds = in_a_process(__spec__.name, "--one", name, "--seeds", seed)
            yield {"model": name, "seed": seed} | found | seconds


def peers(options):
    """NUTS's time is scaled to our ESS by that of its sampling alone."""
    found, seconds = in_a_process(__spec__.name, "--one", "steps", "--seeds", 100)
    yield {"tool": "imisjax", "CPU seconds": seconds["CPU seconds"], "ESS": found["ESS"]}
    for form in options.models:
        chain, own = in_a_process(
            __spec__.name, "--one", form, "nuts", "--nuts-draws", options.nuts_draws
        )
        scaled = own["CPU seconds"] + chain["sampling"] * (found["ESS"] / chain["ESS"] - 1)
        note = f"from {chain['ESS']:.0f} in {chain['sampling']:.0f} s of {own['CPU seconds']}"
        yield {"tool": f"NUTS, as {form}", "CPU seconds": round(scaled), "ESS": note}


def funnel(options):
    model, truth = limits.funnel(14)
    results = [imis.sample(model, n_draws=1000, seed=seed) for seed in range(200, 220)]
    scores = np.array([(own.log_evidence - truth) / own.log_evidence_se for own in results])
    yield {
        "runs": len(results),
        "converged": sum(own.converged for own in results),
        "within two standard errors": (abs(scores) < 2).sum(),
        "mean score": f"{scores.mean():+.2f}",
    }


def gradients(options):
    """What the gradient and Fisher's information cost together, in plain solves."""
    for name in options.models:
        target = Target(MODELS[name]())
        x = target.centre + 0.1 * (target.prior_sample[:512] - target.centre)
        seconds = []
        for call in (target.log_posterior, target.gradient) * 2:
            began = time.process_time()
            call(x)
            seconds.append(time.process_time() - began)
        yield {"model": name, "parameters": len(x.T), "solves": f"{seconds[3] / seconds[2]:.1f}"}


def main():
    parts = {part.__name__: part for part in (answers, peers, funnel, gradients)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=["answers"])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["steps", "walk"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--nuts-draws", type=int, default=300)
    parser.add_argument("--one", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        name, *peer = options.one
        return print(
            json.dumps(nuts(name, options.nuts_draws) if peer else ours(name, options.seeds))
        )
    for name in options.parts:
        publish(parts[name](options), f"epidemics-{name}")
    return None


if __name__ == "__main__":
    main()
