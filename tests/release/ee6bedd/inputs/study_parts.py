"""Things of ssfilter's own that a user's study may hold, and that its checkpoint then hashes."""

import functools
from dataclasses import replace

import pandas as pd

import ssfilter as sf
from ssfilter import catalog, fisheries


class OwnStockModel(fisheries.StockModel):
    pass


class OwnLevel(catalog.LocalLevel):
    pass


class OwnRicker(catalog.RickerPoisson):
    pass


class OwnJuveniles(fisheries.JuvenileMortality):
    pass


class OwnCohorts(fisheries.CohortMortality):
    pass


years, ages = range(2001, 2009), [1, 2, 3, 4]
table = pd.DataFrame([[10.0 * (year % 7 + age) for age in ages] for year in years], years, ages)
stock = fisheries.Stock(
    catch=table,
    natural_mortality=0.2,
    maturity=1.0,
    stock_weight=1.0,
    catch_weight=1.0,
    surveys=[fisheries.Survey("spring", table / 10, 0.25)],
)
gappy = replace(stock, maturity=table.iloc[2:] * 0 + 1, catch=table.replace(20.0, 0.0))
juveniles = pd.DataFrame(
    [(year, age, "spring", 5.0 + year % 3 + age) for year in years for age in (0, 1, 2)],
    columns=["cohort", "age", "survey", "index"],
)
cohorts = pd.DataFrame(
    {"catch": 1.0, "survey_1": 2.0}, pd.MultiIndex.from_product([years, [1, 2]], names=["year", "cohort"])
)
FUNCTIONS = "adapt cohort_analysis demo_stock read_stock screen separable simulate_stock xsa"
PARTS = {
    "parameters": [sf.Real(1.0), sf.Positive([1.0, 2.0], labels=["a", "b"]), sf.Between(0, 1, 0.5)],
    "varying": sf.Varying(sf.Positive(1.0), across="site"),
    "distributions": [sf.Normal(0.0, 1.0), sf.StudentT(0.0, 1.0, 4.0), sf.Gamma(2.0, 3.0), sf.Poisson(2.0)],
    "counts": [sf.Binomial(10, 0.5), sf.NegativeBinomial(2.0, 3.0)],
    "first states": [sf.Diffuse(guess=1.0), sf.Exact(1.0), sf.LogNormal(0.0, 1.0), sf.OnLogScale(2.0)],
    "mixture": sf.Mixture([sf.Normal(0.0, 1.0), sf.Normal(0.0, 3.0)], [0.9, 0.1]),
    "correlated": sf.MultivariateNormal([0.0, 0.0], sd=[1.0, 2.0], correlation=[[1.0, 0.5], [0.5, 1.0]]),
    "scaled": sf.Scaled(sf.StudentT(0.0, 1.0, 4.0), [0.0, 0.0], sd=[1.0, 2.0], correlation=0.5),
    "local level": catalog.LocalLevel("y"),
    "ricker": catalog.RickerPoisson("y"),
    "theta-logistic": catalog.ThetaLogistic("y"),
    "volatility": catalog.StochasticVolatility("y"),
    "bimodal": catalog.BimodalGrowth("y"),
    "own level": OwnLevel("y"),
    "own ricker": OwnRicker("y"),
    "stock": stock,
    "stock with warnings": replace(stock, warnings=fisheries.StockModel(gappy).data.attrs["warnings"]),
    "stock model": fisheries.StockModel(gappy),
    "own stock model": OwnStockModel(stock, {"numbers": {"recruitment": "ricker"}}),
    "juveniles": fisheries.JuvenileMortality(juveniles),
    "own juveniles": OwnJuveniles(juveniles),
    "cohorts": fisheries.CohortMortality(cohorts),
    "own cohorts": OwnCohorts(cohorts),
    "rule": fisheries.FRule(0.3, 1000.0),
    "blocks": [
        fisheries.CatchBlock(0.1),
        fisheries.IndexBlock("spring"),
        fisheries.CatchRateBlock(table[1], table, (2, 4)),
    ],
    "fit": functools.partial(sf.fit, catalog.LocalLevel("y"), engine="ekf"),
    "functions": [sf.compare, sf.loglik, sf.simulate],
    **{name: getattr(fisheries, name) for name in FUNCTIONS.split()},
}
