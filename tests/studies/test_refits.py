import json

import numpy as np
import pandas as pd
import pytest
from support import Walk, walk_data
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app


class Level(sf.Model):
    """The estimate of the level is the mean of the data, so its bootstrap is known."""

    level = sf.Real(0.0)
    sd = sf.Positive(1.0)

    def initial(self, row):
        return sf.Normal(0.0, 1e-3)

    def transition(self, x, row):
        return sf.Normal(0 * x, 1e-3)

    def observation(self, x, row):
        return {"y": sf.Normal(self.level + x, self.sd)}

    def derived(self, x, row):
        return {"growth": sf.OnLogScale(np.exp(self.level))}


@pytest.fixture(scope="module")
def skewed():
    return pd.DataFrame({"y": np.random.default_rng(1).exponential(1, 80)})


def test_the_parametric_bootstrap_has_normal_theorys_errors(skewed):
    found, sd = sf.bootstrap(sf.fit(Level(), skewed), replicates=400, jobs=1), skewed.y.std(ddof=0)
    assert found.parameters.se.tolist() == pytest.approx([sd / 80**0.5, sd / 160**0.5], rel=0.1)
    ends = np.log(found.derived["growth"].iloc[0][["low", "high"]].to_numpy(dtype=float))
    assert ends == pytest.approx(skewed.y.mean() + np.array([-1.96, 1.96]) * sd / 80**0.5, abs=0.06)


def test_the_residual_bootstrap_keeps_the_skew_and_the_tails(skewed):
    found = sf.bootstrap(sf.fit(Level(), skewed), kind="residual", replicates=400, jobs=1)
    plain = np.random.default_rng(0).choice(skewed.y, (5000, 80))
    assert found.parameters.se["sd"] == pytest.approx(plain.std(axis=1).std(), rel=0.12)
    assert found.replicates.corr().iloc[0, 1] == pytest.approx(
        np.corrcoef(plain.mean(1), plain.std(1))[0, 1], abs=0.08
    )


@pytest.mark.parametrize("kind", ["parametric", "residual"])
@pytest.mark.slow
def test_a_walks_bootstrap_is_near_its_hessian_on_any_number_of_workers(kind):
    fit = sf.fit(Walk(), walk_data(300))
    found = sf.bootstrap(fit, kind=kind, replicates=100, jobs=1)
    assert found.parameters.se.tolist() == pytest.approx(fit.parameters.se.tolist(), rel=0.25)
    assert (abs(found.parameters.bias) < 0.4 * found.parameters.se).all()
    pd.testing.assert_frame_equal(
        sf.bootstrap(fit, kind=kind, replicates=8, jobs=2).replicates, found.replicates[:8]
    )


def test_influence_is_the_jackknife_and_finds_the_outlier(skewed):
    found = sf.influence(sf.fit(Level(), skewed), "observation", jobs=1)
    np.testing.assert_allclose(found.estimates.level, (skewed.y.sum() - skewed.y) / 79, atol=1e-5)
    assert abs(found.table.largest_shift).idxmax() == f"row {skewed.y.idxmax()}, y"


def test_dropping_a_survey_is_leaving_it_out():
    model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
    fit = sf.fit(model, model.data)
    found, other = sf.influence(fit, "survey", jobs=1), sf.fisheries.leave_out(fit).fits["autumn"]
    assert found.estimates.ssb["autumn"] == pytest.approx(other.derived["ssb"].estimate[2024], rel=1e-5)
    assert np.isnan(found.shifts.loc["autumn", "catchability[autumn,1]"])


@pytest.mark.parametrize(
    ("words", "key", "length"),
    [
        ("bootstrap demo-stock --replicates 4 --kind residual", "replicates", 4),
        ("influence nile", "table", 100),
    ],
)
def test_the_commands_print_a_report_or_strict_json(words, key, length):
    text, as_json = (
        CliRunner().invoke(app, [*words.split(), *more], catch_exceptions=False) for more in ([], ["--json"])
    )
    assert (text.exit_code, "level" in text.stdout or "ssb" in text.stdout) == (0, True)
    assert {len(x) for x in json.loads(as_json.stdout, parse_constant=pytest.fail)[key].values()} == {length}
