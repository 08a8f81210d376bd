import numpy as np
import pandas as pd
import pytest
from matplotlib import colors, pyplot
from scipy import stats

import ssfilter as sf
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.report.contents import answer, report_context


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", ["nile", "assessment", "study", "awkward"])
def test_every_figure_is_a_method_that_returns_labelled_axes(name, request):
    plot = request.getfixturevalue(name).plot
    assert len(dir(plot)) >= 3
    for figure in dir(plot):
        for axes in np.ravel(getattr(plot, figure)()):
            assert axes.has_data() and axes.get_xlabel()
        pyplot.close("all")


def test_a_panel_goes_on_given_axes_with_the_engines_own_colours(assessment, nile):
    axes = pyplot.subplots()[1]
    assert assessment.plot.stock("SSB", ax=axes) is axes
    for drawn, result, table in (
        (axes, assessment.fit, assessment.fit.derived["ssb"]),
        (nile.plot.states(), nile.fits["laplace"], nile.fits["laplace"].states["level"]),
    ):
        line = next(line for line in drawn.lines if np.array_equal(line.get_ydata(), table["estimate"]))
        assert (result.engine, colors.to_hex(line.get_color())) == ("laplace", "#0072b2")
    with pytest.raises(sf.InputError, match="4 panel"):
        assessment.plot.stock(ax=axes)
    with pytest.raises(AttributeError, match="no figure 'stock'"):
        nile.plot.stock()


def test_names_start_no_formula(awkward):
    axes = awkward.plot.observations()
    axes.figure.canvas.draw()
    for label in (axes._left_title, *axes.get_xticklabels()):
        assert label._preprocess_math(label.get_text())[1] is False
    assert "$a_1$" in axes.title._preprocess_math(axes.get_title("left"))[0]


def test_a_notebook_gets_the_answer_as_inert_html(awkward, assessment):
    assert "The referee is ekf" in awkward._repr_html_() and "Mohn" in assessment._repr_html_()
    assert "<b>" not in sf.residuals(awkward.fits["ekf"])._repr_html_()


def test_evidence_is_what_the_engines_give(nile):
    context, model, data = report_context(nile), sf.catalog.LocalLevel("volume"), sf.catalog.nile()
    for name, steps in context.evidence("forward").items():
        tolerance = 0.5 if name == "particle" else 1e-5
        assert steps["loglik"].sum() == pytest.approx(nile.fits["grid"].loglik, abs=tolerance)
    # A slice lies under the profile, and touches it at the estimates.
    for (name, _), own in context.evidence("slices").groupby(["parameter", "engine"]):
        value, loglik = own.iloc[4][["value", "loglik"]]
        assert -0.1 < loglik - sf.fit(model, data, fix={name: value}).loglik < 1e-6
        assert own["loglik"].max() == pytest.approx(nile.fits["grid"].loglik, abs=1e-5)
    expected = context.evidence("expected")["ekf"]["volume"]
    states = FittedModel.kept_by(nile.fits["ekf"]).smoothed
    low = stats.norm.ppf(0.025, states.mean[:, 0], np.sqrt(states.cov[:, 0, 0]))
    np.testing.assert_allclose(expected[["estimate", "low"]], np.c_[states.mean, low], rtol=2e-3)


def test_the_answer_names_who_differs_by_how_much_and_what_to_do(nile, series):
    assert answer(report_context(nile)).headline == "ekf, laplace and grid agree."
    frame, _ = series("gbp-usd.csv")
    found = answer(
        report_context(
            sf.compare(sf.catalog.StochasticVolatility("return"), frame, engines=["laplace", "grid"])
        )
    )
    assert "laplace differs" in found.headline and "2.89" in found.sentences[1]
    assert found.advice.startswith("Use the estimates of grid. Do not rely on laplace")


@pytest.mark.parametrize(
    "index",
    [pd.date_range("2020-01-01", periods=3000, tz="UTC"), pd.period_range("2001-01", periods=3, freq="M")],
    ids=["long", "short"],
)
def test_dated_series_of_any_length_make_a_small_page(index, tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, len(index)))
    frame = pd.DataFrame({"y": noise[0].cumsum() + noise[1]}, index)
    fit = sf.fit(sf.catalog.LocalLevel("y"), frame, engine="ekf", fix={"level_sd": 1.0})
    page = fit.report(tmp_path / "page.html").read_text("utf-8")
    assert len(page) < 1.5e6 and ("first 2,000 of 3,000 rows" in page) == (len(index) == 3000)
