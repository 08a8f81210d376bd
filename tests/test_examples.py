"""The examples, and the Python in the README and the docs, run as they stand."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert re.search("Converged|agrees", capsys.readouterr().out)


@pytest.mark.parametrize("page", ["README.md", "docs/models.md", "docs/stocks.md"])
def test_page(page, capsys):
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)), {})
    assert re.search("Converged|agrees", capsys.readouterr().out)
