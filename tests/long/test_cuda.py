"""Whole models and fits on an emulated card, and the code for other processors."""

import platform

import numpy as np
import pytest

import imisjax as imis
from benchmarks import device
from benchmarks.emulation import emulated
from tests import known
from tests.models.population.test_random_records import assert_read_in_order


@pytest.mark.parametrize("name", [*device.KINDS, "Boehm"])
def test_each_kind_of_model_agrees_to_the_last_bit_and_assembles(name, request):
    pytest.importorskip("nvidia.cuda_nvcc")
    if name not in device.KINDS:
        request.getfixturevalue("shared")
    row = device.without_gpu(name, 2)
    assert row["likelihood"] == row.get("derivatives", row["likelihood"])
    assert row["likelihood"].startswith("agree, 100%") and 0 < row["registers"] <= 255


def test_a_mismatch_fails_the_benchmark(monkeypatch):
    monkeypatch.setattr("imisjax.solving.cuda.card.Card.launch", lambda *_: None)
    monkeypatch.setattr(device, "publish", lambda *_: None)
    with pytest.warns(UserWarning, match="GPU is not used"):
        assert device.main(["--without-gpu", "--models", "fhn-one", "--gradients", "0"]) == 1


def test_random_records_are_read_in_their_order():
    rng = np.random.default_rng(1)
    choices = {"wait": [0, 0, 1.0], "EVID": [0, 0, 0, 1, 1, 2, 4], "AMT": [10.0, 40.0]}
    choices |= {"duration": [0, 2.5], "SPEED": [1.0, 3.0], "SHARE": [0.5, 1.0]}
    records = [{name: rng.choice(own) for name, own in choices.items()} for _ in range(40)]
    with emulated() as card:
        assert_read_in_order(records, "cuda")
    assert card.driver.n_launches


def test_a_fit_has_the_same_draws_wherever_it_runs_and_resumes_without_its_card(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("IMISJAX_DEVICE_BATCH", "200")
    method, path = imis.Opt(n_initial=1000, batch_size=200), tmp_path / "run.npz"
    with emulated() as card:
        imis.sample(known.decay(), method, checkpoint=path, max_evaluations=3000)
    assert card.driver.n_launches
    resumed = imis.sample(known.decay(), method, checkpoint=path)
    known.assert_same(resumed, imis.sample(known.decay(engine="native"), method))


def test_optimize_fills_a_card():
    with emulated():
        fit = imis.optimize(known.decay(engine="cuda"), n_starts=1200)
    rates = np.linspace(0.4, 0.6, 2001)
    best = rates[known.decay_log_likelihood(rates).argmax()]
    assert fit.point["rate"] == pytest.approx(best, 1e-3) and len(fit.starts) > 1100


FOREIGN = """
import sys
import imisjax as imis, jax.numpy as jnp, llvmlite.binding as llvm
from imisjax.solving.native import engine, machine_code
from tests import known

llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
here = llvm.get_process_triple()
field = lambda t, y, p: {"x": -jnp.exp(jnp.log(p["rate"])) * y["x"] * jnp.floor(1.1 ** (t / 9))}
for target in sys.argv[1:]:
    triple, cpu, features = target.split()
    triple = here if triple == "here" else triple
    machine_code.processor, llvm.get_process_triple = (lambda: (cpu, features)), (lambda: triple)
    machine_code._load.cache_clear()
    engine._codes.clear()
    model = known.decay(vector_field=field, engine="native")
    if triple == here:
        print(imis.evaluate(model, {"rate": [0.4]})[0])
    else:
        routine = model.likelihood().host.job(None).method(1)[0]
        print(bool(machine_code.function_from(routine.text, "solve", 10)))
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it runs code for older x86 processors")
def test_code_for_older_processors_runs_and_that_for_other_systems_links(python):
    older = ["here x86-64 +sse2", "here haswell +sse4.1,+avx,+avx2,+fma"]
    others = [
        "arm64-apple-darwin apple-m1 +neon",
        "aarch64-unknown-linux-gnu neoverse-n1 +neon",
        "x86_64-apple-darwin haswell +sse4.1,+avx",
        "x86_64-pc-windows-msvc haswell +sse4.1,+avx",
    ]
    process = python("-c", FOREIGN, *older, *others, env={"IMISJAX_CACHE": "off"})
    said = known.output_of(process).split()
    np.testing.assert_allclose(
        np.array(said[:2], float), known.decay_log_likelihood([0.4] * 2), 1e-4
    )
    assert said[2:] == ["True"] * len(others)
