"""The examples, and the code in the README and the manual, run as they stand."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
SLOW = ("harvest_rule.py", "tutorials/stock.md", "tutorials/epidemic.md")


def cases(paths, base):
    names = sorted(path.relative_to(base).as_posix() for path in paths)
    return [pytest.param(base / x, id=x, marks=[pytest.mark.slow] if x in SLOW else []) for x in names]


@pytest.mark.parametrize("script", cases(ROOT.glob("examples/*.py"), ROOT / "examples"))
def test_example(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search("Converged|agrees|sliding, adapt", capsys.readouterr().out)


def test_density_dependence_in_a_real_stock(shared, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["", str(shared / "stocks/north-sea-cod")])
    runpy.run_path(str(ROOT / "examples/density_dependence.py"), run_name="__main__")
    assert "The surveys show density dependence" in capsys.readouterr().out


def command(line):
    result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
    assert result.exit_code == 0, line
    return result.stdout


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Does what a page says, in order. It gives the output, and the names that the Python defined."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(page):
        names, blocks = {}, r"(?:Save this as `(\S+)`:\s+)?```(python|sh)\n(.*?)```"
        for file, language, code in re.findall(blocks, page.read_text("utf-8"), re.DOTALL):
            if file:
                Path(file).write_text(code)
                monkeypatch.delitem(sys.modules, Path(file).stem, raising=False)
            elif language == "python":
                exec(code, names)
            elif page.parent.name == "tutorials":  # other pages' commands name the reader's own files
                print(*map(command, code.splitlines()))
        return capsys.readouterr().out, names

    return run


CLAIMS = {
    "own-model.md": [
        r"Log-likelihood -67\.68",
        r"growth +0\.34\d* +0\.10",
        r"biomass +91[89]\.\d+ +\S+ +51[45]\.\d+ +16[34]",
    ],
    "stock.md": ["laplace +agrees", "should be no more than"],
    "time-series.md": ["laplace +agrees", "skip"],
    "tracking.md": ["Turned away: {'time': 1.1"],
    "epidemic.md": ["by particle", "referee: particle"],
}


@pytest.mark.parametrize(
    "page", cases((x for x in DOCS.rglob("*.md") if "```python" in x.read_text("utf-8")), DOCS)
)
def test_page(page, follow):
    output, _ = follow(page)
    for claim in ["Converged|agrees", *CLAIMS.get(page.name, []) * (page.parent.name == "tutorials")]:
        assert re.search(claim, output), claim
    assert all(
        Path("sheet", x).exists()
        for x in re.findall(r"`(\w+\.csv)`", page.read_text("utf-8"))
        if page.name == "stock.md"
    )


def test_readme(follow):
    output, _ = follow(readme := ROOT / "README.md")
    assert "Converged" in output
    line, shown = re.search(r"```console\n\$ (.*?)\n(.*?)```", readme.read_text("utf-8"), re.DOTALL).groups()
    verdict = command(line).partition("Verdict")[2]
    grades = r"^(\w+) +(agrees|differs|fails|ungraded)"
    assert re.findall(grades, shown, re.MULTILINE) == re.findall(grades, verdict, re.MULTILINE)
    assert "differs" in shown


@pytest.mark.slow
def test_the_example_of_an_advice_file_gives_advice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("ssfilter simulate hake --option f=0.3,0.7,0.3,0.22 --seed 1")
    page = (DOCS / "reference/advice-file.md").read_text("utf-8")
    Path("hake/advice.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])
    assert "Catch, then F" in command("ssfilter advice hake")


def test_the_reference_has_each_public_name_once():
    pages = "\n".join(page.read_text("utf-8") for page in DOCS.glob("reference/*.md"))
    public = [
        f"{module.__name__}.{name}" for module in (sf, sf.catalog, sf.fisheries) for name in module.__all__
    ]
    listed = [*re.findall(r"^::: (\S+)", pages, re.MULTILINE), "ssfilter.catalog", "ssfilter.fisheries"]
    assert sorted(listed) == sorted(public)
