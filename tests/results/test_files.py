"""Stored results of every format open."""

import dataclasses
import shutil

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray

import imisjax as imis
from tests import known


def test_fits_of_other_data_or_without_convergence_are_not_compared():
    def fit(y, mask):
        def model():
            mean = numpyro.sample("mean", dist.Normal())
            numpyro.sample("y", dist.Normal(mean).mask(mask), obs=y)

        return imis.sample(imis.from_numpyro(model), imis.Resampling(), n_draws=100)

    whole, part = fit(known.Y, known.Y > 0), fit(known.Y, known.Y > 1)
    with pytest.raises(ValueError, match="not of the same data"):
        imis.compare({"whole": whole, "part": part})
    with pytest.raises(ValueError, match='"short" did not converge'):
        imis.compare({"whole": whole, "short": dataclasses.replace(whole, converged=False)})


def test_arviz_and_xarray_open_a_result(tmp_path):
    import arviz

    result = imis.sample(known.conjugate())
    result.save(path := tmp_path / "fit.nc")
    for opened in (arviz.from_netcdf(path), xarray.open_datatree(path), result.to_arviz()):
        np.testing.assert_array_equal(opened.posterior["mu"][0], result.draws["mu"])
    assert arviz.summary(result.to_arviz(), kind="stats", round_to=6).loc[
        "mu", "mean"
    ] == pytest.approx(result.draws["mu"].mean(), abs=1e-5)


def test_a_cut_off_or_newer_result_is_refused(tmp_path):
    import h5py

    (cut := tmp_path / "cut.nc").write_bytes((known.STORED / "result-1.nc").read_bytes()[:5000])
    with pytest.raises(ValueError, match="cut.nc is cut off"):
        imis.load(cut)
    with h5py.File(newer := shutil.copy(known.STORED / "result-1.nc", tmp_path), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="version 99"):
        imis.load(newer)


def test_a_stored_fit_opens():
    fit = imis.load(known.STORED / "fit-4.nc")
    assert fit.point["mu"] == pytest.approx(known.Y.mean()) and len(fit.starts) == 4
    fit = imis.load(known.STORED / "fit-5.nc")
    assert list(fit.experiments["dose"]) == list(np.linspace(0.5, 2, 8))
    assert (fit.summary()["standard error"] > 0).all() and fit.log_likelihood_se > 0


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_a_result_of_each_format_opens(version):
    known.assert_conjugate(result := imis.load(known.STORED / f"result-{version}.nc"))
    np.testing.assert_equal(
        result.derived, {"twice": 2 * result.draws["mu"]} if 1 < version < 5 else {}
    )
