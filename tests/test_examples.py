"""The examples, and the Python in the README and the docs, run as they stand."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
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
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
    assert re.search("Converged|agrees", capsys.readouterr().out)
