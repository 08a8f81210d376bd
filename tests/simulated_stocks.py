"""Stocks with spawners, a fleet with effort and indices of biomass. This shares no code with the model."""

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.fisheries import Stock, StockModel, Survey

TRUTH = {"recruits_per_spawner": 4.0, "density_dependence": 2e-4, "recruit_sd": 0.3, "f_correlation": 0.7}
TRAWL_CATCHABILITY = 0.002
BIOMASS_KINDS = {"eggs": "ssb", "market": "catch", "acoustic": "total-biomass"}


def simulated_stock(seed, first_age=1, recruitment="ricker", ages=5, years=45, surveys=1, extras=True):
    """The stock, with its `truth`, and its configuration. `extras` adds the fleet and the indices."""
    rng = np.random.RandomState(seed)
    age, time = np.arange(ages), np.arange(years)
    mortality = 0.2 + 0.2 * np.exp(-age) + 0.03 * np.sin(time / 3)[:, None]
    weight = (0.2 + 0.6 * age**0.8) * (1 + 0.1 * np.cos(time / 4))[:, None]
    maturity, before = np.minimum(age / 3, 1) * np.ones((years, 1)), 0.3
    effort = extras * 100 * np.exp(0.7 * np.sin(time / 2.5))
    trawl_f = np.outer(effort, TRAWL_CATCHABILITY * (age >= 1))
    root = np.linalg.cholesky(TRUTH["f_correlation"] ** abs(np.subtract.outer(age[:-1], age[:-1])))
    steps = 0.05 * rng.standard_normal((years, ages - 1)) @ root.T
    own_f = 0.2 * np.exp(steps.cumsum(axis=0))[:, np.minimum(age, ages - 2)]
    f, n, ssb = own_f + trawl_f, np.zeros((years, ages)), np.zeros(years)
    z = f + mortality
    spawning = np.exp(-before * z) * maturity * weight
    n[0] = 1500 * np.exp(-0.5 * age)
    for t in time:
        if t:
            n[t, 1:] = (n[t - 1] * np.exp(-z[t - 1]))[:-1]
            n[t, -1] += n[t - 1, -1] * np.exp(-z[t - 1, -1])
            n[t, 1:] *= rng.lognormal(0, 0.1, ages - 1)
        ssb[t] = n[t] @ spawning[t]  # the youngest are not mature
        if t:
            parents = ssb[max(t - first_age, 0)]
            crowding = TRUTH["density_dependence"] * parents
            share = np.exp(-crowding) if recruitment == "ricker" else 1 / (1 + crowding)
            n[t, 0] = TRUTH["recruits_per_spawner"] * parents * share * rng.lognormal(0, TRUTH["recruit_sd"])

    def table(values):
        return pd.DataFrame(values, index=1950 + time, columns=first_age + age)

    def seen(values, sd=0.2):
        return values * rng.lognormal(0, sd, values.shape)

    mean_numbers, present = n * (1 - np.exp(-z)) / z, n * np.exp(-0.5 * z)
    fleets = [Survey(f"survey {k + 1}", table(seen(0.01 * present)), (0.4, 0.6)) for k in range(surveys)]
    config = {"numbers": {"recruitment": recruitment}, "fbar_ages": [first_age + 1, first_age + 3]}
    if extras:
        index = table(seen(TRAWL_CATCHABILITY * mean_numbers)).iloc[:, 1:]
        fleets.append(Survey("trawl", index, (0, 1), effort=pd.Series(effort, 1950 + time)))
        measured = (ssb, (f * mean_numbers * 1.1 * weight).sum(axis=1), (present * weight).sum(axis=1))
        for name, values in zip(BIOMASS_KINDS, measured, strict=True):
            fleets.append(Survey(name, pd.Series(seen(0.5 * values), 1950 + time).iloc[10:], 0.5))
        config["surveys"] = {name: {"kind": kind} for name, kind in BIOMASS_KINDS.items()}
        config["surveys"]["trawl"] = {"kind": "effort", "catchability": "all"}
    stock = Stock(
        catch=table(seen(own_f * mean_numbers, 0.15)),
        surveys=fleets,
        natural_mortality=table(mortality),
        maturity=table(maturity),
        stock_weight=table(weight),
        catch_weight=table(1.1 * weight),
        f_before_spawning=before,
        m_before_spawning=before,
        truth=pd.DataFrame({"ssb": ssb, "fbar": f[:, 1:4].mean(axis=1), "recruits": n[:, 0]}, 1950 + time),
    )
    return stock, config


def fit_of(stock, config=None, kind=StockModel, **options):
    """A converged fit."""
    model = kind(stock, config)
    fit = sf.fit(model, model.data, **options)
    assert fit.converged
    return fit
