"""Draws of whole paths and covariances between times, against dense algebra and enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from discrete_models import BirthDeath, Chain, Regimes
from scipy import stats
from support import DisguisedWalk, LinearGaussian, Walk, walk_data

import ssfilter as sf


def held(model, data, engine=None, **values):
    return sf.fit(model, data, engine=engine, fix=dict(sf.Filter(model, parameters=values).parameters))


def dense_covariance(model):
    """The inverse of the whole path's precision, by element and then by time."""
    true, n, data = model.truth, model.states, model.data
    steps = len(data)
    precision = np.zeros((steps, n, steps, n))
    precision[0, :, 0] = np.diag(np.arange(n) >= model.diffuse) / 1.5**2
    for t, seen in enumerate(data[list(model.columns)].notna().to_numpy()):
        design, errors = true["design"][seen], (true["error_root"] @ true["error_root"].T)[np.ix_(seen, seen)]
        precision[t, :, t] += design.T @ np.linalg.solve(errors, design)
        if t:
            link = np.linalg.solve(true["noise_root"], np.hstack([-true["move"], np.eye(n)]))
            precision[t - 1 : t + 1, :, t - 1 : t + 1] += (link.T @ link).reshape(2, n, 2, n)
    return np.linalg.inv(precision.transpose(1, 0, 3, 2).reshape(steps * n, -1))


def stacked(paths):
    return np.vstack(list(paths.states.values()))


def assert_drawn_from(draws, mean, cov, effective=1.0):
    sd, error = np.sqrt(cov.diagonal()), (effective * draws.shape[1]) ** -0.5
    assert abs((draws.mean(axis=1) - mean) / sd).max() < 4.5 * error
    assert abs((np.cov(draws) - cov) / np.outer(sd, sd)).max() < 6.5 * error


@pytest.mark.parametrize("engine", ["ekf", "ukf", "iekf"])
@pytest.mark.parametrize(("diffuse", "seed"), [(0, 0), (1, 1), (3, 2)])
def test_a_linear_model(engine, diffuse, seed):
    model = LinearGaussian(3, 2, diffuse, seed)
    fit, exact = held(model, model.data, engine), dense_covariance(model)
    result, paths = sf.state_covariance(fit), sf.draw_paths(fit, 5000, seed=seed)
    assert result.covariance.to_numpy() == pytest.approx(exact, abs=1e-8)
    assert_drawn_from(stacked(paths), model.exact()[1].T.ravel(), exact)
    assert not result.warnings and not paths.warnings


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("engine", ["laplace", "grid", "guided", "particle", "bridge", "annealed"])
def test_every_engine_draws_whole_paths(engine, seed):
    data = walk_data(15, seed)
    exact, fit = held(Walk(), data), held(DisguisedWalk(), data)
    draws = stacked(sf.draw_paths(fit, 2000, engine=engine, seed=seed))
    cov = sf.state_covariance(exact).covariance.to_numpy()
    assert_drawn_from(
        draws, exact.states["x"]["estimate"].to_numpy(), cov, 1 if engine in "laplace grid" else 0.4
    )
    assert np.unique(draws[5]).size > 500


def test_the_parameters_uncertainty_is_that_of_the_fits_errors():
    model = sf.catalog.Structural("y", seasonal=4, slope=False, family="poisson", seasonal_sd=0)
    data = sf.simulate(model, 40, first_state=[3, 0.2, 0, -0.3], parameters={"level_sd": 0.1}, seed=1).data
    fit = sf.fit(model, data)
    result, paths = sf.state_covariance(fit, ["level", "seasonal"]), sf.draw_paths(fit, 6000)
    errors = np.hstack([fit.derived[name]["se"] for name in ("level", "seasonal")])
    assert np.sqrt(np.diag(result.covariance)) == pytest.approx(errors)
    assert (
        np.diag(sf.state_covariance(fit, "level", known_parameters=True).covariance) < errors[:40] ** 2
    ).all()
    draws = np.vstack([paths.derived[name] for name in ("level", "seasonal")])
    drawn_sds = paths.parameters["level_sd"]
    assert np.log(drawn_sds).std() == pytest.approx(fit.parameters.eval("se / estimate").item(), rel=0.1)
    # The paths are a mixture, over those values, of the states' distribution at each.
    each_mean, each_cov = [], []
    for sd in drawn_sds.groupby(pd.qcut(drawn_sds, 30), observed=True).mean():
        known = sf.fit(model, data, fix={"level_sd": sd})
        each_mean.append(np.hstack([known.derived[name]["estimate"] for name in ("level", "seasonal")]))
        each_cov.append(sf.state_covariance(known, ["level", "seasonal"]).covariance.to_numpy())
    cov = np.mean(each_cov, axis=0) + np.cov(each_mean, rowvar=False, ddof=0)
    assert_drawn_from(draws, np.mean(each_mean, axis=0), cov)
    assert np.ptp(draws[40:].reshape(10, 4, -1), axis=0).max() < 1e-9  # the pattern has no noise
    assert "takes the path as normal" in paths.warnings[0] == result.warnings[0]


def test_a_stocks_biomass_between_years():
    model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
    fit = sf.fit(model, model.data)
    result = sf.state_covariance(fit, "ssb", slice(2019, None))
    assert np.sqrt(np.diag(result.covariance)) == pytest.approx(fit.derived["ssb"]["se"].loc[2019:])
    draws = np.log(sf.draw_paths(fit, 3000).derived["ssb"].loc[2019:])
    assert np.corrcoef(draws) == pytest.approx(result.correlation.to_numpy(), abs=0.08)


def test_paths_go_through_observations_without_error():
    data = walk_data(30)
    data.loc[10:12, "y"] = np.nan
    fit = sf.fit(sf.catalog.ARIMA(order=(1, 1, 1)), data)
    paths = sf.draw_paths(fit, 2000, known_parameters=True).derived["arma"].to_numpy()
    assert abs(paths - data[["y"]].to_numpy())[data["y"].notna()].max() < 1e-8
    assert paths[10:13].var(axis=1) == pytest.approx(
        np.diag(sf.state_covariance(fit, "arma", [1990, 1991, 1992], known_parameters=True).covariance),
        rel=0.15,
    )


@pytest.mark.parametrize("engine", ["ekf", "laplace", "grid", "guided"])
def test_a_panels_groups_are_independent(engine):
    data = pd.concat({site: walk_data(6).set_index("year") for site in "ab"}, names=["site"])
    alone = sf.state_covariance(held(Walk(), walk_data(6))).covariance.to_numpy()
    fit = held(Walk(), data, engine)
    assert_drawn_from(
        stacked(sf.draw_paths(fit, 3000)), fit.states["x"]["estimate"], np.kron(np.eye(2), alone), 0.5
    )
    assert sf.state_covariance(fit, "x", "b").covariance.to_numpy() == pytest.approx(alone, abs=0.02)


@pytest.mark.parametrize("engine", ["grid", "particle"])
def test_regimes_against_every_path(engine):
    model, data = Chain(2, 3), pd.DataFrame({"y": [3, 5, np.nan, 2, 6]})
    first, moves, rate = model.first.start, model.moves.start, model.rate.start
    every = np.array(list(itertools.product(range(2), repeat=5)))
    chances = first[every[:, 0]] * moves[every[:, :-1], every[:, 1:]].prod(axis=1)
    chances *= np.nanprod(stats.poisson.pmf(data["y"], rate[every]), axis=1)
    draws = stacked(sf.draw_paths(held(model, data, "grid"), 20_000, engine=engine))
    shares = np.bincount((2 ** np.arange(4, -1, -1) @ draws).astype(int), minlength=32) / 20_000
    assert shares == pytest.approx(chances / chances.sum(), abs=0.015)


@pytest.mark.parametrize("model", [Regimes(), BirthDeath()], ids=["beside a lattice", "in sub-steps"])
def test_the_grids_paths_are_those_of_particles(model):
    data = sf.simulate(model, pd.DataFrame({"time": np.arange(6.0)}), seed=2).data
    fit = held(model, data, "grid")
    by_grid, by_particles = (stacked(sf.draw_paths(fit, 20_000, engine=x)) for x in ("grid", "particle"))
    assert by_grid.mean(axis=1) == pytest.approx(
        np.hstack([x["estimate"] for x in fit.states.values()]), abs=0.05
    )
    assert np.cov(by_grid) == pytest.approx(np.cov(by_particles), abs=0.05 * by_grid.var(axis=1).max())


def test_counts_stay_whole_when_the_parameters_are_drawn():
    model = sf.catalog.MarkovSwitching()
    fit = sf.fit(model, sf.simulate(model, 150, seed=0).data)
    paths = sf.draw_paths(fit, 510)
    assert set(np.unique(stacked(paths))) == {0, 1} and len(paths.parameters.drop_duplicates()) == 25
    assert len(paths.parameters) == 510 and "share 25 draws" in paths.warnings[0]


@pytest.mark.slow
def test_a_parameter_that_varies_between_populations():
    class Drifting(Walk):
        drift = sf.Varying(sf.Real(0.0), across="site")

        def transition(self, x, row):
            return sf.Normal(x + self.drift, self.level_sd)

    sites = {
        k: walk_data(10, k).assign(y=lambda x, k=k: x["y"] + 0.4 * k * x.index).set_index("year")
        for k in range(5)
    }
    fit = sf.fit(Drifting(), pd.concat(sites, names=["site"]))
    paths = sf.draw_paths(fit, 3000)
    assert paths.states["x"].std(axis=1).to_numpy() == pytest.approx(fit.states["x"]["se"], rel=0.08)
    drifts = sf.draw_paths(fit, 3000, known_parameters=True).derived["drift"].to_numpy()
    assert np.ptp(drifts[:10], axis=0).max() == 0 and abs(np.corrcoef(drifts[::10]) - np.eye(5)).max() < 0.1


def test_wrong_arguments():
    fit = sf.fit(Walk(), walk_data())
    for arguments, message in ((("y",), "no state or derived quantity 'y'"), (("x", [1900]), "no time 1900")):
        with pytest.raises(sf.InputError, match=message):
            sf.state_covariance(fit, *arguments)
    with pytest.raises(sf.InputError, match="count must be a whole number from 1 to"):
        sf.draw_paths(fit, 10**9)
