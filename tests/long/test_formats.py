"""Fits of PEtab problems and SBML models."""

import imisjax as imis
from benchmarks import formats, problems, published
from tests.authored import petab
from tests.formats.test_petab import ROWS, SEEN, X


def test_replicates_on_their_own_scales_lie_within_their_own_bars(tmp_path):
    model = petab(
        tmp_path,
        1,
        observable=f"{SEEN} / o|observableParameter1_o * x|0.01",
        measurement=f"{ROWS}|observableParameters / o|c|1|{X}|1 / o|c|1|{9 * X}|9",
    )
    (ax,) = imis.plot.fit(model, imis.sample(model, n_draws=200)).axes
    bars = [segment[:, 1] for segment in ax.collections[0].get_segments()]
    assert [low < seen < high for (low, high), seen in zip(bars, [X, 9 * X], strict=True)] == [1, 1]


def test_some_cases_of_the_sbml_suite(shared):
    """`benchmarks.formats` runs them all."""
    for folder in sorted((shared / "sbml_test_suite").glob("0*"))[::48]:
        assert formats.sbml_case(folder) <= 1, folder.name


def test_a_published_posterior_is_right(shared):
    (folder,) = (shared / "petab").glob("Perelson_*")
    result = imis.sample(formats.published(folder), n_draws=10_000)
    assert not problems.faults(result, published.reference("Perelson"))
