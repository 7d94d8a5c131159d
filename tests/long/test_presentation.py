"""Plots, tables, the report and the command line."""

import dataclasses
import json
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import imisjax as imis
from imisjax.report import write_report
from tests import known


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def hostile():
    return imis.sample(known.two_peaks())


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_the_report(hostile, tmp_path):
    write_report(hostile, tmp_path / "fit.html", "<script>", known.two_peaks())
    page = Page((tmp_path / "fit.html").read_text())
    assert all(name in page.text for name in ("<b>[0]", "$x_", "=1+1", "<script>"))
    assert not {"b", "script", "link"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(sources) == 5 and all(source.startswith("data:image/png") for source in sources)


@pytest.mark.parametrize(
    ("share", "said"), [(1.0, "cannot say"), (0.17, "under 17%"), (1e-3, "1 part in 1,000")]
)
def test_a_result_says_what_could_be_missing(hostile, share, said):
    assert said in str(dataclasses.replace(hostile, smallest_basin=share))


def test_marginals_show_an_integers_probabilities_as_bars(hostile):
    figure = plt.figure()
    assert imis.plot.marginals(hostile, ["=1+1"], figure=figure) is figure
    for bar in figure.axes[0].patches:
        chance = stats.poisson.pmf(round(bar.get_center()[0]), 2)
        assert abs(bar.get_height() - chance) < 4 * 0.5 / np.sqrt(2000)


def test_modes_shows_the_masses(hostile):
    widths = [bar.get_width() for bar in imis.plot.modes(hostile).patches]
    np.testing.assert_allclose(widths[:2], [0.7, 0.3], atol=4 * 0.46 / np.sqrt(4000))


def test_a_users_file_to_json_result_and_report(python, tmp_path):
    (tmp_path / "mine.py").write_text("from tests.known import decay as model\nprint('chatter')\n")
    rows = [f"{t:g};{x}".replace(".", ",") for t, x in zip(*known.DECAY.values(), strict=True)]
    (tmp_path / "data.csv").write_text("\n".join(["Hour;X", *rows]))
    run = "-m", "imisjax", "run", "mine.py", "--data", "data.csv", "--time", "hour", "--json"
    found = json.loads(
        known.output_of(python(*run, "--out", "fit.nc", "--report", "fit.html", cwd=tmp_path))
    )
    expected = imis.sample(known.decay())
    assert found["converged"] and found["log_evidence"] == pytest.approx(expected.log_evidence)
    assert found["parameters"]["rate"]["mean"] == pytest.approx(expected.draws["rate"].mean())
    assert "<h2>Fit</h2>" in (tmp_path / "fit.html").read_text()
    shown = known.output_of(python("-m", "imisjax", "show", "fit.nc", cwd=tmp_path))
    assert shown.strip() == str(expected)
    known.output_of(python(*run, "--max-evaluations", 500, cwd=tmp_path), status=3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "fhn-two"], "fhn-one"),
        (["run", "eyam", "--data", "absent.csv"], "no file absent.csv"),
        (["run", "eyam", "--out", "absent/fit.nc"], "cannot be written"),
        (["run", "eyam", "--data", "a.csv", "--out", "a.csv"], "would overwrite"),
        (["run", "broken.py"], "ZeroDivisionError: division by zero (broken.py, line 2)"),
        (["show", "broken.py"], "not an imisjax result"),
    ],
)
def test_an_error_is_one_sentence_and_a_status(python, tmp_path, arguments, message):
    (tmp_path / "broken.py").write_text("\n1 / 0\n")
    process = python("-m", "imisjax", *arguments, cwd=tmp_path)
    out, err = process.communicate()
    assert process.returncode == 1 and not out and message in err and "Traceback" not in err
