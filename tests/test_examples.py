"""The examples, and the Python in the README and the docs, run as they stand."""

import re
import runpy
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app

ROOT = Path(__file__).parents[1]


SCRIPTS = [
    pytest.param(script, id=script.name, marks=[pytest.mark.slow] if script.stem == "harvest_rule" else [])
    for script in sorted(ROOT.glob("examples/*.py"))
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_example(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search("Converged|agrees|sliding, adapt", capsys.readouterr().out)


def test_density_dependence_in_a_real_stock(shared, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["", str(shared / "stocks/north-sea-cod")])
    runpy.run_path(str(ROOT / "examples/density_dependence.py"), run_name="__main__")
    assert "The surveys show density dependence" in capsys.readouterr().out


PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8") and page.name != "tutorial.md"
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
    assert re.search("Converged|agrees", capsys.readouterr().out)


def test_tutorial(tmp_path, monkeypatch):
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    model, script = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "production.py").write_text(model)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    commands = re.findall(r"```sh\nssfilter (.*)", page)
    fitted, compared = (CliRunner().invoke(app, line.split(), catch_exceptions=False) for line in commands)
    assert "Converged" in fitted.stdout
    assert re.search("laplace +agrees", compared.stdout)
    assert "Biomass" in Path("hake-results/report.html").read_text("utf-8").title()

    exec(script, names := {})
    fit, last = names["fit"], names["fit"].derived["biomass"].iloc[-1]
    assert f"log-likelihood is {fit.loglik:.2f}" in page
    assert (
        "is {estimate:,.0f} tonnes, and its 95% interval is {low:,.0f} to {high:,.0f}".format(**last) in page
    )


def test_every_public_name_is_in_the_manual():
    manual = " ".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    names = {*sf.__all__, *sf.catalog.__all__, *sf.fisheries.__all__}
    assert not [name for name in sorted(names) if not re.search(rf"[`.]{name}\b", manual)]


@pytest.mark.slow
def test_the_page_on_advice_goes_from_files_to_a_sheet(tmp_path, monkeypatch):
    page = (ROOT / "docs/advice.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"```sh\nssfilter (.*)", page):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, line
    assert "should be no more than" in result.stdout
    assert all(Path("sheet", name).exists() for name in re.findall(r"`(\w+\.csv)`", page))
    Path("hake/advice.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])
    assert "Catch, then F" in CliRunner().invoke(app, ["advice", "hake"], catch_exceptions=False).stdout
