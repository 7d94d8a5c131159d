"""What a checkpoint refuses."""

import shutil

import numpy as np
import numpyro.distributions as dist
import pytest

import imisjax as imis
from tests import known


@pytest.mark.parametrize(
    ("name", "method"), [("auto", imis.Auto()), ("opt", imis.Opt(n_initial=300, batch_size=100))]
)
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_checkpoint_of_each_format_resumes(tmp_path, name, method, version):
    path = shutil.copy(known.STORED / f"checkpoint-{version}-{name}.npz", tmp_path)
    calls = []
    model = known.black_box(lambda p: calls.append(p) or known.plain_log_likelihood(p))
    result = imis.sample(model, method, n_draws=500, checkpoint=path)
    known.assert_conjugate(result)
    assert len(calls) <= result.n_evaluations - 200  # The first stage is not run again.


def stopping_after(n_calls, stop):
    calls = iter(range(n_calls, -(10**9), -1))
    return known.black_box(lambda p: (next(calls) == 0 and stop()) or known.plain_log_likelihood(p))


def press_ctrl_c():
    raise KeyboardInterrupt


def test_an_unwritable_checkpoint_fails_before_any_call(tmp_path):
    with pytest.raises(OSError, match="cannot be written"):
        imis.sample(stopping_after(0, press_ctrl_c), checkpoint=tmp_path / "absent" / "run")


def test_a_checkpoint_of_format_1_is_carried_over_from_its_own_map_of_a_bounded_prior(tmp_path):
    path = shutil.copy(known.STORED / "checkpoint-1-bounded.npz", tmp_path)
    model = known.decay(prior={"rate": dist.Uniform(0.1, 3)})
    result, rates = imis.sample(model, n_draws=500, checkpoint=path), np.linspace(0.1, 3, 9001)
    assert result.converged
    known.assert_evidence(result, np.log(np.exp(known.decay_log_likelihood(rates)).mean()))
    assert (result.history["stage"][:2] == ["initial", "search"]).all()

    path = shutil.copy(known.STORED / "checkpoint-1-bounded.npz", tmp_path)
    with pytest.raises(ValueError, match="another prior|another model"):
        imis.sample(known.decay(prior={"rate": dist.Uniform(0.1, 4)}), n_draws=500, checkpoint=path)


def test_a_call_whose_limit_leaves_its_checkpoint_no_further_says_so(tmp_path):
    def is_told(max_evaluations):
        with pytest.warns(imis.NotConvergedWarning):
            result = imis.sample(model, max_evaluations=max_evaluations, checkpoint=path)
        return any("keeps none of this call's work" in text for text in result.warnings)

    model = known.black_box(known.plain_log_likelihood)
    path = tmp_path / "run.npz"
    assert is_told(1200)
    assert not is_told(7000)


def test_a_stored_search_resumes(tmp_path):
    path = shutil.copy(known.STORED / "checkpoint-4-optimize.npz", tmp_path)
    with pytest.raises(ValueError, match="other seed"):
        imis.optimize(known.decay(), seed=1, checkpoint=path)
    rates = np.linspace(0.4, 0.6, 2001)
    best = rates[known.decay_log_likelihood(rates).argmax()]
    assert imis.optimize(known.decay(), checkpoint=path).point["rate"] == pytest.approx(best, 1e-3)
