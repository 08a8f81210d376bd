"""What follows a fit of counts or regimes."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from discrete_models import BirthDeath, Chain, Regimes, at_start, sites
from scipy import special, stats
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["grid", "particle"])
def test_a_forecast_of_regimes_gives_their_probabilities(engine):
    model = Chain(4, 1)
    fit = at_start(model, sf.simulate(model, 15, seed=1).data, engine=engine)
    last, forecast = fit.probabilities["x"].iloc[-1].to_numpy(), sf.forecast(fit, 3)
    truth = np.array([last @ np.linalg.matrix_power(model.moves.start, k) for k in (1, 2, 3)])
    np.testing.assert_allclose(forecast.probabilities["x"], truth, atol=0.02)
    table, counts = forecast.observations["y"], np.arange(40)
    cumulative = truth @ stats.poisson.cdf(counts, model.rate.start[:, None])
    assert (abs(table["high"] - (cumulative >= 0.975).argmax(axis=1)) <= 1).all() and not (
        table["low"] % 1
    ).any()


def test_a_forecast_keeps_the_link_between_abundance_and_detection():
    """Counts are well known where abundance is not. Drawing the two apart would spread the counts."""
    model = sf.catalog.NMixture(["a", "b"])
    truth = {"initial_abundance": 40, "survival": 0.98, "recruitment": 0.8, "detection": 0.5}
    data = sf.simulate(model, sites(3, 12), parameters=truth, seed=4).data
    fit = sf.fit(model, data, fix={"survival": 0.98, "recruitment": 0.8})
    forecast = sf.forecast(fit, 1)
    relative = forecast.states["abundance"]["se"] / forecast.states["abundance"]["mean"]
    assert (
        relative.min() > 0.1
        and (forecast.observations["a"]["se"] ** 2 < 0.8 * forecast.observations["a"]["mean"]).all()
    )


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["grid", "particle"])
@pytest.mark.parametrize("model", [BirthDeath(), Regimes()])
def test_residuals_of_the_true_model_are_standard_normal(model, engine):
    data = sf.simulate(model, sites(8, 60), seed=5).data
    residuals = sf.residuals(at_start(model, data, engine=engine, particles=2000)).table["y"]
    assert stats.kstest(residuals, "norm").pvalue > 0.01 and abs(residuals.autocorr()) < 0.13


class Composition(sf.Model):
    sd = sf.Positive(0.3)

    def initial(self, row):
        return sf.Normal(0.0, 0.5)

    def transition(self, x, row):
        return sf.Normal(0.7 * x, self.sd)

    def observation(self, x, row):
        share = special.expit(x)
        return {
            ("a", "b", "c"): sf.Multinomial(60, [0.5 * share, 1 - share, 0.5 * share]),
            "cover": sf.ZeroInflated(sf.Beta(share, 8.0), 0.3),
            "catch": sf.ZeroInflated(sf.Gamma(np.exp(x), np.exp(x)), 1 - share),
        }


@pytest.mark.slow
def test_compositions_and_extra_zeros_in_every_kind_of_engine():
    data = sf.simulate(Composition(), 400, seed=0).data
    data.iloc[::3, 0] = np.nan
    exact = sf.fit(Composition(), data, engine="grid")
    assert sf.fit(Composition(), data).loglik == pytest.approx(exact.loglik, abs=0.5)
    table = sf.residuals(exact).table
    assert min(stats.kstest(table[name].dropna(), "norm").pvalue for name in table) > 0.005
    counts = data.assign(cover=np.nan, catch=np.nan)
    by_ekf, by_grid = (sf.loglik(Composition(), counts, engine=name).loglik for name in ("ekf", "grid"))
    assert by_ekf == pytest.approx(by_grid, rel=0.02)


def test_a_simulation_is_not_held_to_the_observations_that_it_replaces():
    data = sf.simulate(sf.catalog.NMixture(), {"y": [500, np.nan, 700]}, parameters=FIXED, seed=0).data
    assert data["y"].isna().tolist() == [False, True, False] and data["y"].max() < 30


def test_a_multinomial_with_a_missing_count_has_the_marginal_probability():
    distribution, value = sf.Multinomial(10, [0.1, 0.2, 0.3, 0.4]), np.array([1.0, np.nan, 4.0, np.nan])
    found = sum(distribution.observed_log_density(value, ~np.isnan(value)).tolist())
    assert found == pytest.approx(stats.multinomial.logpmf([1, 4, 5], 10, [0.1, 0.3, 0.6]))


def test_a_parameter_that_varies_between_populations():
    class Varying(sf.catalog.NMixture):
        detection = sf.Varying(sf.Between(0, 1, 0.5), "site", sd=0.8)

    model = Varying(["a", "b"])
    data = sf.simulate(model, sites(3, 4), seed=2).data
    effects = np.linspace(-5, 5, 61)
    by_effect = [
        [
            sf.loglik(
                sf.catalog.NMixture(["a", "b"]), data.loc[site], parameters=FIXED | {"detection": x}
            ).loglik
            for x in special.expit(0.8 * effects)
        ]
        for site in range(3)
    ]
    truth = special.logsumexp(by_effect + stats.norm.logpdf(effects) + np.log(1 / 6), axis=1).sum()
    fit = sf.fit(model, data, fix=FIXED | {"detection": 0.5, "detection_site_sd": 0.8})
    assert fit.engine == "grid" and fit.loglik == pytest.approx(truth, abs=1e-4)
    np.testing.assert_allclose(fit.probabilities["abundance"].sum(axis=1), 1, atol=1e-7)
    assert not (sf.forecast(fit, 1).states["abundance"][["low", "high"]] % 1).any(axis=None)


FIXED = {"initial_abundance": 10, "survival": 0.6, "recruitment": 4}


@pytest.mark.slow
def test_a_study_of_an_open_population_covers_the_truth():
    result = sf.study(sf.catalog.NMixture(["a", "b", "c"]), data=sites(20, 4), replicates=25, jobs=1)
    cells = result.cells.set_index("quantity")
    assert set(cells["method"]) == {"grid"} and cells["coverage"].min() >= 0.8


@pytest.mark.slow
def test_the_bootstrap_influence_and_cross_validation_of_regimes():
    model = sf.catalog.MarkovSwitching()
    fit = sf.fit(model, sf.simulate(model, 400, parameters={"mean": [0, 2]}, seed=0).data)
    table = sf.bootstrap(fit, replicates=60, jobs=1).parameters
    np.testing.assert_allclose(table["se"], fit.parameters["se"], rtol=0.45)
    # A held-out value has neighbours on both sides, but its regime is still not known.
    assert fit.loglik < sf.cross_validate(fit, folds=3).score < -400 * stats.norm(0, 0.5).entropy()
    assert len(sf.influence(fit, drop="observation", jobs=1).table) == 400
    with pytest.raises(sf.InputError, match="parametric"):
        sf.bootstrap(fit, kind="residual")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("regimes", "switching_sd"), [(2, False), (2, True), (3, False)])
@pytest.mark.filterwarnings("ignore")
def test_markov_switching_finds_a_maximum_as_high_as_statsmodels(regimes, switching_sd, seed):
    model, rng = (
        sf.catalog.MarkovSwitching(regimes=regimes, switching_sd=switching_sd),
        np.random.default_rng(seed),
    )
    truth = (
        {"mean": [0.1, -0.2], "sd": [1, 3]} if switching_sd else {"mean": rng.normal(0, 2, regimes), "sd": 1}
    )
    data = sf.simulate(model, 300, parameters=truth, seed=seed).data
    peer = sm.tsa.MarkovRegression(
        data["y"].to_numpy(), k_regimes=regimes, switching_variance=switching_sd
    ).fit()
    fit = sf.fit(model, data)
    assert fit.converged and fit.loglik > peer.llf - 1e-3


def test_the_report_and_the_saved_result_hold_the_probabilities(tmp_path):
    comparison = sf.compare(sf.catalog.MarkovSwitching("volume"), sf.catalog.nile())
    assert comparison.referee == "grid" and list(comparison.fits) == ["grid"]
    assert not comparison.fits[
        "grid"
    ].other_maxima  # the same regimes in the other order are no other maximum
    folder = comparison.save(tmp_path / "out")
    assert "Smoothed probabilities" in (folder / "report.html").read_text("utf-8")
    table, fit = pd.read_csv(folder / "probabilities.csv"), sf.load(folder).fits["grid"]
    np.testing.assert_allclose(table["probability"], fit.probabilities["regime"].to_numpy().ravel())
    assert pd.read_csv(folder / "likeliest_path.csv")["regime"].tolist() == [1] * 28 + [0] * 72


def test_the_ready_made_models_on_the_command_line(tmp_path):
    def run(*arguments):
        result = CliRunner().invoke(app, [*map(str, arguments), "--json"])
        return json.loads(result.stdout) if result.exit_code == 0 else result.stderr

    printed = run("fit", "nile", "--model", "markov-switching", "--option", "switching-sd=true")
    assert printed["engine"] == "grid" and "sd[1]" in printed["parameters"]
    assert (
        printed["likeliest_path"]["states"]["regime"][0] == 1
        and printed["probabilities"]["regime"]["1"][0] > 0.99
    )

    model = sf.catalog.NMixture(["a", "b"])
    data = sf.simulate(model, sites(4, 5), seed=0).data
    data.to_csv(file := tmp_path / "counts.csv")
    arguments = ["loglik", file, "--model", "n-mixture", "--group", "site"]
    assert "--column A,B" in run(*arguments)
    for columns in (["--column", "a,b"], ["--column", "a", "--column", "b"]):
        assert run(*arguments, *columns)["loglik"] == pytest.approx(sf.loglik(model, data).loglik)

    pd.DataFrame({"day": [0, 1, 2, 4], "ill": [1, 3, 4, 7]}).to_csv(file, index=False)
    assert "--option population=" in run("loglik", file, "--model", "sir")
    small = run("loglik", file, "--model", "sir", "--option", "population=12")
    sampled = run("loglik", file, "--model", "sir", "--option", "population=12", "--engine", "particle")
    assert small["engine"] == "grid" and small["loglik"] == pytest.approx(sampled["loglik"], abs=0.15)

    (tmp_path / "study.toml").write_text(
        'model = "markov-switching"\nreplicates = 2\n[options]\nregimes = 3\n'
    )
    assert "mean[2]" in json.dumps(run("study", tmp_path / "study.toml", "--jobs", "1"))
    (tmp_path / "study.toml").write_text('model = "markov-switching"\n[options]\nswitching_sd = "false"\n')
    assert "switching_sd must be true or false" in run("study", tmp_path / "study.toml")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_an_epidemic_is_recovered_from_weekly_new_cases(seed):
    model = sf.catalog.SIR(population=200_000, infected=20, steps=2, incidence=True, overdispersed=True)
    truth = pd.Series({"contact": 0.4, "recovery": 0.2, "reporting": 0.3, "dispersion": 30})
    data = sf.simulate(
        model,
        pd.DataFrame({"date": pd.date_range("2024-01-01", periods=18, freq="7D")}),
        parameters=truth,
        seed=seed,
    ).data
    fit = sf.fit(model, data, seed=seed)
    assert fit.converged and fit.engine == "particle"
    assert (
        0
        < 2 * (fit.loglik + 0.2 - sf.loglik(model, data, parameters=truth).loglik)
        < stats.chi2.ppf(0.999, 4)
    )
