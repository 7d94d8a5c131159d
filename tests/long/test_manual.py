"""The code in the README and the manual runs."""

import re
import runpy
import shlex
import subprocess

import pytest

from tests import known
from tests.conftest import ROOT


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


@pytest.mark.parametrize("index", range(len(blocks("README.md", "python"))))
def test_the_readmes_code_prints_what_the_readme_shows(
    index, request, capsys, monkeypatch, tmp_path
):
    code, shown = (blocks("README.md", language)[index] for language in ("python", "text"))
    published = re.search(r'"(\w+)\.yaml"', code)
    monkeypatch.chdir(
        request.getfixturevalue("shared") / "petab" / published[1] if published else tmp_path
    )
    (tmp_path / "readme.py").write_text(code)
    result = runpy.run_path(str(tmp_path / "readme.py"))["result"]
    assert shown.splitlines()[0] == capsys.readouterr().out.splitlines()[0] == "Auto: converged"
    evidence, error = map(float, re.search(r"log evidence (\S+) ± (\S+),", shown).groups())
    known.assert_evidence(result, evidence, slack=4 * error)


def test_the_readmes_commands():
    (commands,) = blocks("README.md", "sh")
    printed = {}
    for line in commands.splitlines():
        command = shlex.split(line, comments=True)
        dry = ["--dry-run"] * (command == ["make", "test"])  # That is what is running now.
        printed[command[1]] = subprocess.check_output(command + dry, cwd=ROOT, text=True)
    assert "pytest" in printed["test"]
    c = dict(re.findall(r"^(IMIS-Opt|IMIS-ShOpt|Auto) +([\d.]+) ±", printed["demo"], re.M))
    assert {name: round(float(mean)) for name, mean in c.items()} == {
        "IMIS-Opt": 12,
        "IMIS-ShOpt": 3,
        "Auto": 3,
    }


PAGES = "index models populations epidemics own-solver state-space formats methods best-fit running"


@pytest.mark.parametrize("page", PAGES.split())
def test_the_manuals_code(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table in blocks(f"docs/{page}.md", "csv"):
        (tmp_path / ("growth.csv" if page == "index" else "records.csv")).write_text(table)
    (tmp_path / "page.py").write_text("\n".join(blocks(f"docs/{page}.md", "python")))
    names = runpy.run_path("page.py", run_name="__main__")
    assert names["result"].converged if "result" in names else "model" in names
