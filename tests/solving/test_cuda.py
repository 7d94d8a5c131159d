"""The card's code and its launcher, on an emulated card. Any fault hands over to the CPU."""

import threading
from concurrent.futures import CancelledError

import jax.numpy as jnp
import numpy as np
import pytest

import imisjax as imis
from benchmarks import emulation
from benchmarks.emulation import EmulatedCard, emulated
from imisjax.evaluation import offloading
from imisjax.numerics import threads
from imisjax.solving.cuda import card as cards
from imisjax.solving.cuda.ptx import ptx_of
from imisjax.solving.native import batches
from imisjax.solving.native.graph import Unsupported
from imisjax.tracing import cache
from tests import known

RATES = {"rate": np.linspace(0.1, 3, 1500)}
RIGHT = known.decay_log_likelihood(RATES["rate"])


def test_a_batch_is_shared_among_cards_and_cut_to_their_memory_without_changing_a_digit():
    several = [EmulatedCard(2**20), EmulatedCard(2**20)]
    with emulated(*several):
        found = imis.evaluate(model := known.decay(engine="cuda"), RATES)
    np.testing.assert_allclose(found, RIGHT, atol=1e-3)
    np.testing.assert_array_equal(found, imis.evaluate(known.decay(engine="native"), RATES))
    assert model.settings()["engine"] == "cuda"
    assert all(card.driver.n_launches > 2 and not card.driver.depth for card in several)


def test_a_solve_goes_on_from_launch_to_launch_and_can_be_stopped_between_them(monkeypatch):
    monkeypatch.setattr(batches, "_ON_A_CARD", 1)
    with emulated() as card:
        model, few = known.decay(engine="cuda"), {"rate": RATES["rate"][:70]}
        np.testing.assert_allclose(imis.evaluate(model, few), RIGHT[:70], atol=1e-3)
        assert card.driver.n_launches > 2 * 2  # The check and the batch, solved and scored.

        stop, launch = threading.Event(), card.launch
        monkeypatch.setattr(threads._own, "stop", stop, raising=False)
        monkeypatch.setattr(card, "launch", lambda *a: (launch(*a), stop.set()))
        before = card.driver.n_launches
        with pytest.raises(CancelledError):
            imis.evaluate(model, few)
        assert card.driver.n_launches == before + 1


def test_memory_is_used_again():
    with emulated() as card:
        model = known.decay(engine="cuda")
        imis.evaluate(model, RATES)
        n_blocks = len(card.driver.memory)
        imis.evaluate(model, RATES)
    assert len(card.driver.memory) == n_blocks


def spoiling_downloads(card):
    download = card.download
    card.download = lambda a: download(a) * (1.01 if a.dtype == float else 1)


def failing_launches(card):
    card.driver.cuLaunchKernel = lambda *_: (719,)


def out_of_memory(card):
    card.driver.cuMemAlloc = lambda size: (2, 0)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [(spoiling_downloads, "differ"), (failing_launches, "719"), (out_of_memory, "cuMemAlloc")],
)
def test_a_card_that_fails_or_disagrees_is_given_up_with_its_reason(spoil, reason):
    with emulated() as card, pytest.warns(UserWarning, match=f"GPU is not used.*{reason}"):
        spoil(card)
        found = imis.evaluate(model := known.decay(engine="cuda"), RATES)
    np.testing.assert_allclose(found, RIGHT, atol=1e-3)
    assert model.settings()["engine"] == "native" and reason in model.remarks[0]


def test_with_no_card_the_cpu_takes_over():
    try:
        cards.n_visible()
    except cards.CardError:
        with pytest.warns(UserWarning, match="GPU is not used"):
            found = imis.evaluate(known.decay(engine="cuda"), RATES)
        np.testing.assert_allclose(found, RIGHT, atol=1e-3)
    else:
        pytest.skip("this machine has a card")


@pytest.mark.parametrize(
    ("fixed", "each", "low", "high"),
    [
        (1e-5, 0, 1, 20),
        (3e-3, 1e-7, 3000, 3500),
        (0.2, 0, 2e5, 2.1e5),
        (1e-3, 2e-6, np.inf, np.inf),
    ],
)
def test_the_crossover_is_measured_once(fixed, each, low, high, monkeypatch, tmp_path):
    """The CPU takes a microsecond for each point."""
    clock = [0.0]

    def taking(fixed, each):
        def run(batch, step_limit):
            clock[0] += fixed + each * len(batch[0])
            return batch[0]

        return run

    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    monkeypatch.setattr(offloading.time, "perf_counter", lambda: clock[0])
    accelerator = offloading.Accelerator(taking(fixed, each), lambda: "a card", pytest.fail)
    batch = (np.zeros((300, 1)),)
    first = offloading.Offload(taking(0, 1e-6), accelerator).crossover(batch, None)
    assert low <= first <= high
    assert offloading.Offload(pytest.fail, accelerator).crossover(batch, None) == first


def test_nvidias_assembler_takes_both_forms_of_code(monkeypatch):
    pytest.importorskip("nvidia.cuda_nvcc")

    def field(t, y, p):
        return {"x": -p["rate"] * jnp.floor(2 ** y["x"]) * jnp.arctan(y["x"]) * (t % 2)}

    with emulated() as card:
        imis.evaluate(known.decay(engine="cuda"), RATES)
        monkeypatch.setattr("imisjax.solving.cuda.threads._MOST_OWN_SLOTS", 0)
        found = imis.evaluate(known.decay(engine="cuda", vector_field=field), RATES)
    np.testing.assert_array_equal(found, imis.evaluate(known.decay(vector_field=field), RATES))
    small, *others = map(emulation.assembled, card.texts)
    assert small["stack bytes"] == 0 < small["registers"] and len(others) > 1


def test_an_intrinsic_that_a_card_lacks_does_not_end_the_process():
    text = """declare double @llvm.exp.f64(double)
    define void @thread(i64 %id, i64 %count, ptr %arguments) {
    %x = load double, ptr %arguments
    %y = call double @llvm.exp.f64(double %x)
    store double %y, ptr %arguments
    ret void
    }"""
    with pytest.raises(Unsupported, match="llvm.exp"):
        ptx_of(text)
