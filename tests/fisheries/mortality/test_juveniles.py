import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import grid_loglik

import ssfilter as sf
from ssfilter.fisheries import JuvenileMortality

TRUTH = {"initial_mean": 5, "initial_sd": 1, "mortality": 0.3, "density": 0.004, "process_sd": 0.2}


def long_table(cohorts=30, seed=0, density=0.004):
    rng, rows = np.random.default_rng(seed), []
    for cohort in range(1980, 1980 + cohorts):
        x, warmth = rng.normal(5, 1), rng.normal()
        eggs = np.exp(x)
        for age in range(4):
            x = rng.normal(x - 0.3 - np.log1p(density * np.exp(x)), 0.2) if age else x
            for survey, q in (("spring", 0), ("autumn", -0.7)):
                rows.append((cohort, age, survey, np.exp(rng.normal(x + q, 0.3)), warmth, eggs))
    table = pd.DataFrame(rows, columns=["cohort", "age", "survey", "index", "warmth", "eggs"])
    return table[(rng.random(len(table)) < 0.85) | (table.index < 2)]


def test_the_reference_panel(series):
    table, expected = series("juvenile-panel.csv")
    model, truth, top = JuvenileMortality(table), expected["truth"], expected["exact_maximum"]
    for engine in ("grid", "guided", "particle"):
        found = sf.loglik(model, model.data, engine=engine, parameters=truth["parameters"])
        assert found.loglik == pytest.approx(
            truth["exact_loglik_here"], abs=1e-5 + 3 * (found.loglik_se or 0)
        )
    fit = sf.fit(model, model.data, engine="grid")
    assert fit.loglik == pytest.approx(top["loglik"], abs=1e-5)
    assert fit.estimates.to_dict() == pytest.approx(top["parameters"], rel=1e-4)


CROWDING = {
    "beverton-holt": lambda x: np.log1p(0.004 * np.exp(x)),
    "ricker": lambda x: 0.004 * np.exp(x),
    "gompertz": lambda x: 0.004 * x,
}
ERRORS = {
    "normal": ({"observation_sd": 0.3}, lambda y, x: stats.norm.pdf(np.log(y), x, 0.3)),
    "student-t": (
        {"observation_sd": 0.3, "observation_df": 4},
        lambda y, x: stats.t.pdf(np.log(y), 4, x, 0.3),
    ),
    "poisson": ({}, lambda y, x: stats.poisson.pmf(y, np.exp(x))),
    "negative-binomial": ({"dispersion": 7}, lambda y, x: stats.nbinom.pmf(y, 7, 7 / (7 + np.exp(x)))),
}


@pytest.mark.parametrize(
    ("form", "errors"), [*((form, "normal") for form in CROWDING), *(("ricker", e) for e in ERRORS)]
)
def test_forms_and_errors_against_direct_integration(form, errors):
    """The second cohort is first seen late, and still begins at the panel's first age."""
    cohorts = {1990: [120, np.nan, 31], 1991: [np.nan, 60]}
    rows = [(cohort, age + 1, y) for cohort, seen in cohorts.items() for age, y in enumerate(seen) if y > 0]
    table = pd.DataFrame(rows, columns=["cohort", "age", "index"]).assign(warmth=0.5)
    model, (values, likelihood) = (
        JuvenileMortality(table, form=form, errors=errors, covariates=["warmth"]),
        ERRORS[errors],
    )

    def move(new, old):
        return stats.norm.pdf(new, old - 0.3 - CROWDING[form](old) - 0.5 * 0.4, 0.2)

    line = np.linspace(-4, 12, 1600)
    expected = sum(
        grid_loglik(seen, stats.norm(5, 1).pdf, move, likelihood, line) for seen in cohorts.values()
    )
    found = sf.loglik(model, model.data, engine="grid", parameters=TRUTH | values | {"effect": 0.4})
    assert found.loglik == pytest.approx(expected, abs=1e-5)


def test_options_by_age_with_a_known_start_and_correlated_errors_against_the_joint_normal():
    table = long_table(5)
    by_age = ["mortality", "density", "process_sd", "effect", "log_catchability"]
    model = JuvenileMortality(
        table, form="gompertz", initial="eggs", covariates="warmth", by_age=by_age, correlated=True
    )
    values = {
        "mortality": [0.3, 0.2, 0.1], "density": [0.1, 0.05, 0.02], "process_sd": [0.3, 0.2, 0.1],
        "effect": [0.1, -0.1, 0.0], "log_catchability": [-0.7, -0.6, -0.5, -0.4],
        "observation_sd": 0.3, "error_correlation": 0.4,
    }  # fmt: skip
    expected = 0.0
    for _, rows in table.groupby("cohort"):
        mean, root = [np.log(rows.eggs.iloc[0])], np.zeros((4, 3))
        for a in range(3):
            kept = 1 - values["density"][a]
            mean.append(kept * mean[a] - values["mortality"][a] - values["effect"][a] * rows.warmth.iloc[0])
            root[a + 1] = kept * root[a] + values["process_sd"][a] * np.eye(3)[a]
        age, autumn = rows.age.to_numpy(), (rows.survey == "autumn").to_numpy()
        errors = 0.09 * (0.4 * np.equal.outer(autumn, autumn) + 0.6 * np.eye(age.size))
        centre = np.array(mean)[age] + autumn * np.array(values["log_catchability"])[age]
        expected += stats.multivariate_normal.logpdf(
            np.log(rows["index"]), centre, root[age] @ root[age].T + errors
        )
    for engine in ("laplace", "ekf"):
        found = sf.loglik(model, model.data, engine=engine, parameters=values)
        assert found.loglik == pytest.approx(expected)
    assert "confounded with mortality" in found.warnings[0]
    assert {"mortality[0]", "effect[warmth,2]", "log_catchability[autumn,3]"} <= set(found.parameters.index)


def test_observation_errors_by_age():
    model = JuvenileMortality(long_table(), by_age=["observation_sd"])
    truth = TRUTH | {"observation_sd": [0.1, 0.2, 0.4, 0.8]}
    fit = sf.fit(model, sf.simulate(model, model.data, parameters=truth, seed=0).data)
    assert fit.estimates.filter(like="observation_sd").tolist() == pytest.approx(
        truth["observation_sd"], rel=0.4
    )


def test_delayed_dependence_is_an_earlier_cohorts_index():
    table = pd.DataFrame(
        {"cohort": [1, 1, 2, 2, 3, 3], "age": [0, 1] * 3, "index": np.exp([5, 4, 6, 5, 7, 3])}
    )
    model = JuvenileMortality(table, delay=1)
    assert model.data.earlier_cohort.to_dict() == pytest.approx(
        {(2, 0): -0.5, (2, 1): -0.5, (3, 0): 0.5, (3, 1): 0.5}
    )
    assert "1 cohort(s) have none" in model.data.attrs["warnings"][0]


@pytest.mark.parametrize(("density", "is_found"), [(0.004, True), (0.0, False)])
def test_the_question_is_a_test_on_a_boundary(density, is_found):
    model = JuvenileMortality(long_table(density=density))
    test = sf.likelihood_ratio(sf.fit(model, model.data), {"density": 0})
    assert (test.boundary, test.p_value < 0.05) == (1, is_found)


def test_intervals_cover_the_truth():
    truth, covered = pd.Series(TRUTH | {"observation_sd": 0.3, "log_catchability[autumn]": -0.7}), []
    for seed in range(60):
        model = JuvenileMortality(long_table(40, seed))
        table = sf.fit(model, model.data).parameters
        covered.append(truth.between(table.low, table.high))
    assert 0.91 < np.mean(covered) < 0.98


@pytest.mark.slow
def test_populations_get_their_own_densities():
    densities = dict(zip("abcdef", 0.004 * np.exp([-1.5, -0.8, -0.2, 0.2, 0.8, 1.5]), strict=True))
    table = pd.concat(
        long_table(25, k, x).assign(population=name) for k, (name, x) in enumerate(densities.items())
    )
    model = JuvenileMortality(table, varying="density")
    fit = sf.fit(model, model.data)
    own = fit.populations["density"]
    assert (abs(np.log(own.estimate / pd.Series(densities))) < 3 * own.se / own.estimate).all()
    assert fit.parameters.low["density_population_sd"] < 1 < fit.parameters.high["density_population_sd"]
    assert sf.likelihood_ratio(fit, {"density_population_sd": 0}).p_value < 1e-6


def test_a_stocks_young_ages_are_read_by_cohort():
    stock = sf.fisheries.demo_stock()
    model = JuvenileMortality(stock)
    assert model.data.loc[(1999, 2), "log_index[autumn]"] == np.log(stock.surveys[1].index.loc[2001, 2])
    assert model.data.index.unique("age").tolist() == [1, 2, 3]
    assert sf.fit(model, model.data).converged


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.drop(columns="index"), {}, "no column 'index'"),
        (lambda t: pd.concat([t, t[:1]], ignore_index=True), {}, "already have a row"),
        (lambda t: t.assign(age=t.age / 2), {}, "age must be a whole number, and is 0.5"),
        (lambda t: t[t.age == 0], {}, "two ages or more"),
        (lambda t: t, {"errors": "poisson"}, "row 0: .* is not a count"),
        (lambda t: t, {"form": "riker"}, "Did you mean 'ricker'"),
        (lambda t: t, {"varying": "density"}, "needs a column 'population'"),
        (lambda t: t, {"covariates": ["index"]}, "differs between the surveys"),
        (lambda t: t, {"initial": "warmth"}, "warmth must be positive"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(sf.InputError, match=message):
        JuvenileMortality(change(long_table()), **options)


def test_a_forecast_past_the_last_age_keeps_the_last_mortality():
    model = sf.fisheries.JuvenileMortality(sf.fisheries.demo_stock(), form="gompertz")
    fit = sf.fit(model, model.data, fix={"density": 0, "process_sd": 0.1})
    path = sf.forecast(fit, 3).states["log_abundance"]["mean"].loc[2000]
    assert path.diff().iloc[1:].tolist() == pytest.approx([-fit.estimates["mortality[2]"]] * 2, abs=0.005)
