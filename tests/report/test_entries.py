"""New kinds of result and new engines enter a report without any change to `report/`."""

import re
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import pytest
from matplotlib import colors, pyplot

import ssfilter as sf
from ssfilter import plugins
from ssfilter.engines.registry import ENGINES, EngineEntry
from ssfilter.report import registry, sections
from ssfilter.report.canvas import Chart, Panel
from ssfilter.report.context import Evidence
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import DATA, style_of
from ssfilter.report.tables import page_table
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as

FLOODS = sections.Section(450, "Floods")


@saved_as("test.Floods")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Floods(Result):
    levels: pd.DataFrame

    def _blocks(self):
        yield self.levels.to_string()


def highest_levels(floods, context):
    def draw(canvas):
        canvas.points(floods.levels.index, floods.levels["estimate"], DATA)

    caption = f"Of {context.evidence('years')} years."
    return Chart("The highest levels", caption, [Panel("", "year", "level", draw)])


FLOODS_ENTRY = ReportEntry(
    kind=Floods,
    title="Flood years",
    findings=lambda floods, context: [f"There were {len(floods.levels)} floods."],
    tables=lambda floods, context: [page_table(FLOODS, "Each flood", "", floods.levels)],
    figures=[FigureEntry("floods", FLOODS, highest_levels)],
    evidence=[Evidence("years", "the years", lambda context, fitted: fitted.problem.steps, False)],
    csv_prefix="floods_",
)


@pytest.fixture(autouse=True)
def own_entries(monkeypatch):
    """What a test registers does not outlast it."""
    plugins.load_report_extensions()
    monkeypatch.setattr(registry, "ENTRIES", list(registry.ENTRIES))
    yield
    pyplot.close("all")


@pytest.fixture
def fit():
    return sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile())


def floods_of(fit):
    return Floods(levels=fit.states["level"].nlargest(3, "estimate"), warnings=[], _evidence={"fit": fit})


def page_in(folder):
    return (folder / "report.html").read_text("utf-8")


def section_titles(page):
    return re.findall("<h2>(.*?)</h2>", page)


def test_a_registered_kind_gets_its_section_answer_plot_and_files(fit, tmp_path):
    register(FLOODS_ENTRY)
    page = page_in(floods_of(fit).save(tmp_path / "first"))
    assert f"<h1>Flood years: {fit.model}</h1>" in page
    assert '<p class="headline">There were 3 floods.</p>' in page
    assert section_titles(page) == ["Floods", "To repeat this"]
    assert '<figure id="floods">' in page and "<h3>Each flood</h3>" in page and "Of 100 years." in page
    assert len(pd.read_csv(tmp_path / "first/levels.csv")) == 3

    loaded = sf.load(tmp_path / "first")
    assert page_in(loaded.save(tmp_path / "second")) == page
    assert dir(loaded.plot) == ["floods"] and loaded.plot.floods().has_data()
    assert "There were 3 floods." in loaded._repr_html_()


def test_a_registered_kind_takes_its_place_in_the_report_of_a_result_that_holds_it(fit, tmp_path):
    register(FLOODS_ENTRY)
    page = page_in(replace(fit, _evidence={"floods": floods_of(fit)}).save(tmp_path))
    assert section_titles(page)[:4] == ["Estimates", "States", "Floods", "Engines"]
    assert "<h1>A fit: " in page and "<li>There were 3 floods.</li>" in page
    assert (tmp_path / "floods_levels.csv").exists()


def test_a_kind_without_an_entry_still_saves_its_tables(fit, tmp_path):
    assert "The tables and figures follow." in page_in(floods_of(fit).save(tmp_path))
    assert (tmp_path / "levels.csv").exists()


def test_a_figure_gathers_only_the_evidence_that_it_needs(fit):
    fit.plot.observations()
    assert fit._evidence.keys() == {"observed", "expected"}


def test_a_general_report_needs_nothing_from_fisheries(nile, study, tmp_path):
    expected = page_in(nile.save(tmp_path / "nile"))
    study.save(tmp_path / "study")
    script = """
import sys
import ssfilter as sf
from ssfilter import plugins

plugins.REPORT_EXTENSIONS = ()
sf.load("study")
sf.load("nile").report("again.html")
sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile()).save("fit")
assert not [name for name in sys.modules if "fisheries" in name]
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "again.html").read_text("utf-8") == expected
    titles = section_titles(page_in(tmp_path / "fit"))
    assert titles == ["Estimates", "States", "Engines", "Fit to the data", "To repeat this"]


def test_a_new_process_can_load_every_saved_class_without_matplotlib():
    package = Path(sf.__file__).parent
    sources = "".join(file.read_text("utf-8") for file in package.rglob("*.py"))
    names = set(re.findall(r'^@saved_as\("(\w+)"\)', sources, flags=re.MULTILINE))
    script = """
import sys
import ssfilter as sf
from ssfilter.results import encoding

sf.load(sys.argv[1])
assert "matplotlib" not in sys.modules
print(*encoding._CLASSES)
"""
    sample = Path(__file__).parent / "format-1/comparison.json"
    run = subprocess.run([sys.executable, "-c", script, sample], capture_output=True, text=True, check=True)
    assert set(run.stdout.split()) == names


def test_a_new_engine_gets_a_colour_slices_steps_and_rows(monkeypatch, tmp_path):
    monkeypatch.setitem(
        ENGINES, "toy", EngineEntry(factory=ENGINES["ukf"].factory, title="Toy", runs_forward=True)
    )
    monkeypatch.setitem(ENGINES, "other", EngineEntry(factory=ENGINES["ukf"].factory, title="Other"))
    assert len({style_of(name).colour for name in ENGINES}) == len(ENGINES)
    comparison = sf.compare(sf.catalog.LocalLevel("volume"), sf.catalog.nile(), engines=["grid", "toy"])
    page = page_in(comparison.save(tmp_path))
    assert '<th scope="row" class="label">toy</th>' in page
    for table in ("fits", "slices", "forward_steps"):
        assert "toy" in set(pd.read_csv(tmp_path / f"{table}.csv")["engine"])
    for axes in (comparison.plot.slices()[0], comparison.plot.steps()):
        assert style_of("toy").colour.lower() in {colors.to_hex(line.get_color()) for line in axes.lines}

    monkeypatch.undo()
    assert "toy" in sf.load(tmp_path).report(tmp_path / "again.html").read_text("utf-8")


def test_a_new_sampler_gets_its_slices_and_effective_sizes(monkeypatch):
    known = ENGINES["particle"]
    entry = EngineEntry(
        factory=known.factory,
        title="Toy",
        accuracy=known.accuracy,
        maximisation=known.maximisation,
        pilots=known.pilots,
        runs_forward=True,
        resamples_continuously=True,
    )
    monkeypatch.setitem(ENGINES, "toy", entry)
    data = sf.catalog.nile()[:40]
    fit = sf.fit(sf.catalog.LocalLevel("volume"), data, engine="toy", fix={"level_sd": 40}, seed=1)
    for axes in (fit.plot.slices(), fit.plot.effective_sizes()):
        assert [label.get_text() for label in axes.get_legend().get_texts()] == ["toy"]
