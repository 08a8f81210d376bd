"""Components and the models built on them, against statsmodels and published references."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tsa.statespace.initialization import Initialization

import ssfilter as sf
from ssfilter.catalog import (
    ARIMA,
    ARMA,
    Component,
    ComponentModel,
    Cycle,
    DynamicFactor,
    Level,
    LinearGaussian,
    Regression,
    Seasonal,
    Structural,
    Trend,
)

AHEAD = 6


def peer_smoothed(peer, values):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return peer.smooth([values[name] for name in peer.param_names], cov_type="none")


def held(model, data, values, engine=None):
    return sf.fit(model, data, fix=values, engine=engine)


def assert_same_forecast(fit, peer, future=None, **tolerance):
    theirs = peer.get_forecast(AHEAD, exog=future)
    ours = sf.forecast(fit, AHEAD if future is None else future).observations.values()
    for column, expected in (("estimate", theirs.predicted_mean), ("se", theirs.se_mean)):
        found = np.column_stack([table[column] for table in ours])
        assert found == pytest.approx(np.reshape(expected, found.shape), **tolerance or {"abs": 1e-7})


def random_series(rng, rows=70, gaps=0.1):
    frame = pd.DataFrame(rng.normal(size=(rows + AHEAD, 3)), columns=["y", "a", "b"])
    frame["y"] = (frame["y"].cumsum() + rng.normal(size=len(frame))).mask(rng.random(len(frame)) < gaps)
    frame.loc[0, "y"] = 0.3
    return frame[:rows], frame[rows:][["a", "b"]]


@pytest.mark.parametrize("seed", range(16))
def test_random_component_models_are_statsmodels(seed):
    rng = np.random.default_rng(seed)
    data, future = random_series(rng)
    # The first four choices go through all their combinations.
    has_slope, is_harmonic, has_cycle, has_ar = (bool(seed >> k & 1) for k in range(4))
    period, regression = int(rng.integers(2, 8)), str(rng.choice(["none", "diffuse", "parameters"]))
    harmonics = int(rng.integers(1, 3))
    sds = dict(
        zip(
            ("observation", "level", "slope", "seasonal", "cycle", "arma"),
            rng.uniform(0.1, 1, 6),
            strict=True,
        )
    )
    components = [Trend() if has_slope else Level()]
    components += [Seasonal(period + 3.5, harmonics=harmonics) if is_harmonic else Seasonal(period)]
    components += [Cycle()] * has_cycle + [ARMA(2)] * has_ar
    components += [Regression(["a", "b"], diffuse=regression == "diffuse")] * (regression != "none")
    model = ComponentModel("y", components)
    values = {f"{name}_sd": sd for name, sd in sds.items()} | {"ar": [0.5, -0.3], "coefficient": [0.4, -1.0]}
    values |= {"cycle_period": rng.uniform(4, 20), "cycle_damping": rng.uniform(0.5, 0.95)}
    fit = held(model, data, {name: value for name, value in values.items() if hasattr(model, name)})

    peer = sm.tsa.UnobservedComponents(
        data["y"].to_numpy(),
        "lltrend" if has_slope else "llevel",
        seasonal=None if is_harmonic else period,
        freq_seasonal=[{"period": period + 3.5, "harmonics": harmonics}] if is_harmonic else None,
        cycle=has_cycle,
        stochastic_cycle=has_cycle,
        damped_cycle=has_cycle,
        autoregressive=2 * has_ar or None,
        exog=None if regression == "none" else data[["a", "b"]].to_numpy(),
        mle_regression=regression != "diffuse",
        use_exact_diffuse=True,
    )
    # statsmodels makes even a damped cycle diffuse.
    is_diffuse = np.array([not name.startswith(("cycle", "ar.")) for name in peer.state_names])
    first = Initialization(peer.k_states)
    start = is_diffuse.argmin() if not is_diffuse.all() else 0
    for k in np.flatnonzero(is_diffuse):
        first.set(int(k), "diffuse")
    if not is_diffuse.all():
        first.set((int(start), int(start + (~is_diffuse).sum())), "stationary")
    peer.ssm.initialize(first)
    names = {"irregular": "observation", "trend": "slope", "ar": "arma"}
    theirs = {
        name: sds[names.get(part := name.split(".")[1], "seasonal" if "seasonal" in part else part)] ** 2
        for name in peer.param_names
        if name.startswith("sigma2")
    }
    theirs |= {
        "frequency.cycle": 2 * np.pi / values["cycle_period"],
        "damping.cycle": values["cycle_damping"],
    }
    result = peer_smoothed(peer, theirs | {"ar.L1": 0.5, "ar.L2": -0.3, "beta.x1": 0.4, "beta.x2": -1.0})

    assert fit.loglik == pytest.approx(
        result.llf_obs.sum() + is_diffuse.sum() * np.log(2 * np.pi) / 2, abs=1e-6
    )
    parts = {
        "level": result.level,
        "slope": result.trend,
        "cycle": result.cycle,
        "arma": result.autoregressive,
    }
    parts["seasonal"] = result.freq_seasonal[0] if is_harmonic else result.seasonal
    for name in parts.keys() & fit.derived.keys():
        assert fit.derived[name]["estimate"].to_numpy() == pytest.approx(parts[name]["smoothed"], abs=1e-6)
        if not (is_harmonic and name == "seasonal"):  # there it leaves out the waves' covariances
            assert fit.derived[name]["se"].to_numpy()[20:] ** 2 == pytest.approx(
                parts[name]["smoothed_cov"][20:], abs=1e-6
            )
    assert_same_forecast(fit, result, None if regression == "none" else future, abs=1e-6)


@pytest.mark.parametrize("engine", [None, "ukf"])
@pytest.mark.parametrize("seed", range(8))
def test_random_arima_models_are_statsmodels(seed, engine):
    rng = np.random.default_rng(seed)
    data, future = random_series(rng)
    order = tuple(int(rng.integers(most)) for most in (4, 2, 3))
    seasonal = (*(int(rng.integers(2)) for _ in range(3)), 4)
    model = ARIMA("y", order=order, seasonal_order=seasonal, mean=False, covariates=["a", "b"])
    values, theirs = {"arma_sd": 1.3, "coefficient": [0.4, -1.0]}, {"sigma2": 1.3**2, "x1": 0.4, "x2": -1.0}
    for name, count in {
        "ar": order[0],
        "ma": order[2],
        "seasonal_ar": seasonal[0],
        "seasonal_ma": seasonal[2],
    }.items():
        for k, value in enumerate(rng.uniform(-0.33, 0.33, count), 1):
            values[f"{name}[{k}]"] = theirs[
                f"{name[-2:]}.S.L{4 * k}" if len(name) > 2 else f"{name}.L{k}"
            ] = value
    peer = sm.tsa.SARIMAX(
        data["y"].to_numpy(), data[["a", "b"]].to_numpy(), order, seasonal, use_exact_diffuse=True
    )
    fit, result = held(model, data, values, engine), peer_smoothed(peer, theirs)
    diffuse = order[1] + 4 * seasonal[1]
    assert fit.loglik == pytest.approx(result.llf_obs.sum() + diffuse * np.log(2 * np.pi) / 2, abs=1e-6)
    assert_same_forecast(fit, result, future)


@pytest.mark.parametrize("seed", range(12))
def test_the_unscented_filter_takes_the_variances_that_exact_observations_leave(seed):
    data, _ = random_series(np.random.default_rng(seed))
    data["y"] = [data["y"].round(), data["y"] + 1e4, data["y"]][seed % 3]
    model = ARIMA(order=[(2, 1, 1), (0, 1, 1), (1, 0, 2), (1, 2, 0)][seed % 4])
    assert sf.loglik(model, data, engine="ukf").loglik == pytest.approx(
        sf.loglik(model, data).loglik, abs=1e-5
    )


@pytest.mark.parametrize(("factors", "order", "error_order"), [(1, 1, 0), (2, 2, 0), (1, 2, 1)])
def test_a_factor_model_is_statsmodels(factors, order, error_order):
    rng, columns = np.random.default_rng(factors), list("abcd")
    model = DynamicFactor(columns, factors=factors, order=order, error_order=error_order, mean=False)
    truth = {
        "loadings": np.tril(rng.uniform(0.5, 1.5, (4, factors))),
        "ar": rng.uniform(0, 0.3, order * factors**2),
    }
    data = sf.simulate(model, 150, parameters=truth, seed=1).data.mask(rng.random((150, 4)) < 0.1)
    fit = sf.fit(model, data)
    peer = sm.tsa.DynamicFactor(data, factors, order, error_order=error_order)
    estimates = fit.estimates
    ar = estimates.filter(regex=r"^ar\[").to_numpy().reshape(order, factors, factors)
    values = [
        *estimates.filter(like="loadings"),
        *estimates.filter(like="error_sd") ** 2,
        *np.hstack(list(ar)).ravel(),
    ]
    result = peer_smoothed(
        peer, dict(zip(peer.param_names, [*values, *estimates.filter(like="error_ar")], strict=True))
    )
    assert fit.converged and fit.loglik == pytest.approx(result.llf, abs=1e-6)
    assert fit.derived["factor[1]"]["estimate"].to_numpy() == pytest.approx(
        result.smoothed_state[0], abs=1e-6
    )
    assert abs(peer.score(result.params)).max() < 0.02
    assert_same_forecast(held(model, data, dict(estimates)), result, abs=1e-6)
    known = sf.forecast(fit, AHEAD, known_parameters=True).observations["a"]
    assert known["high"].to_numpy() == pytest.approx(
        result.get_forecast(AHEAD).conf_int()["upper a"], abs=1e-6
    )


def test_the_references(shared):
    seatbelts, sunspots = (pd.read_csv(shared / f"series/{name}.csv") for name in ("seatbelts", "sunspots"))
    drivers = sf.fit(Structural("log_drivers", seasonal=12), seatbelts)
    assert drivers.loglik == pytest.approx(183.648009, abs=1e-4)
    assert drivers.parameters.index[drivers.parameters["at_limit"]].tolist() == ["slope_sd", "seasonal_sd"]
    options = {"slope": False, "seasonal": 12, "seasonal_sd": 0, "covariates": ["law"], "family": "poisson"}
    vans = sf.fit(Structural("van_killed", **options), seatbelts)
    assert vans.loglik == pytest.approx(-488.871, abs=5e-4)
    assert vans.estimates["level_sd"] == pytest.approx(0.02440, abs=1e-5)
    assert vans.derived["coefficient[law]"]["estimate"].iloc[-1] == pytest.approx(-0.2764, abs=1e-4)
    spots = sf.fit(ARIMA("sunspots", order=(2, 0, 1)), sunspots)
    assert spots.loglik == pytest.approx(-1305.138596, abs=1e-6)
    assert spots.estimates[:3].tolist() == pytest.approx([1.4707, -0.7551, -0.1537], abs=1e-4)


@pytest.mark.parametrize(
    ("options", "values", "density"),
    [
        ({"family": "student"}, {"observation_scale": 2, "df": 4}, lambda y, x, n: stats.t.pdf(y, 4, x, 2)),
        ({"family": "poisson", "exposure": "n"}, {}, lambda y, x, n: stats.poisson.pmf(y, n * np.exp(x))),
        (
            {"family": "negative-binomial"},
            {"dispersion": 3},
            lambda y, x, n: stats.nbinom.pmf(y, 3, 3 / (3 + np.exp(x))),
        ),
        (
            {"family": "binomial", "trials": "n"},
            {},
            lambda y, x, n: stats.binom.pmf(y, n, 1 / (1 + np.exp(-x))),
        ),
    ],
    ids=lambda x: x.get("family") if isinstance(x, dict) else None,
)
def test_each_family_against_direct_integration(options, values, density):
    data = pd.DataFrame({"y": [3, 5, 4, 0, 7, 6], "n": [9, 8, 12, 3, 10, 9]})
    x = np.linspace(-40, 50, 3001)
    move, mass = stats.norm.pdf(x[:, None], x, 0.3) * 0.03, np.full(x.size, 0.03)
    for t, (y, n) in enumerate(data.to_numpy()):
        mass = (move @ mass if t else mass) * density(y, x, n)
    found = sf.loglik(ComponentModel("y", Level(sd=0.3), **options), data, parameters=values, engine="grid")
    assert found.loglik == pytest.approx(np.log(mass.sum()), abs=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1e12])
@pytest.mark.parametrize(
    "model", [Structural(seasonal=4, covariates=["a"]), ARIMA(order=(1, 1, 1))], ids=["structural", "arima"]
)
def test_the_units_do_not_matter(model, scale):
    data, _ = random_series(np.random.default_rng(2))
    plain, scaled = sf.fit(model, data), sf.fit(model, data.assign(y=scale * (data["y"] + 1e3)))
    diffuse = 6 if isinstance(model, Structural) else 1
    assert scaled.converged
    assert scaled.loglik == pytest.approx(
        plain.loglik - (data["y"].count() - diffuse) * np.log(scale), abs=1e-3
    )


@pytest.mark.parametrize("seed", [181, 485])
def test_a_maximum_at_which_another_noise_explains_the_data(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"y": 4 * np.sin(0.35 * np.arange(150)) + 0.3 * rng.standard_t(2, 150)})
    starts = [{"level_sd": a, "slope_sd": b, "observation_sd": 0.5} for a, b in ((1, 1e-3), (1e-2, 1))]
    assert (
        sf.fit(Structural(), data).loglik
        > max(sf.fit(Structural(), data, start=x).loglik for x in starts) - 1e-3
    )


def test_a_search_that_overshoots_towards_a_limit_comes_back():
    data, _ = random_series(np.random.default_rng(0), 200)
    best = sf.fit(Structural(slope=False), data)
    found = sf.fit(Structural(slope=False), data, start={"level_sd": 1e-8})
    assert found.converged and found.loglik == pytest.approx(best.loglik, abs=1e-6)


def test_a_component_of_ones_own_and_two_of_a_kind():
    class Reverting(Component):
        state_names = ("deviation",)
        persistence, sd = sf.Between(-1, 1, 0.6), sf.Positive(0.5)

        def initial(self, row):
            return sf.Stationary()

        def transition(self, x, row):
            return sf.Normal(self.persistence * x, self.sd)

    data, _ = random_series(np.random.default_rng(0))
    seasons = Seasonal(3, sd=0.1, name="short") + Seasonal(7, harmonics=1, sd=0, name="long")
    own, ready = (
        sf.fit(ComponentModel("y", Level(sd=0) + x + seasons), data) for x in (Reverting(), ARMA(1))
    )
    assert own.loglik == pytest.approx(ready.loglik, abs=1e-3)
    assert list(own.derived) == ["level", "reverting", "short_seasonal", "long_seasonal"]


def test_plain_matrices_with_parameters():
    data, _ = random_series(np.random.default_rng(0))
    model = LinearGaussian(
        "y",
        transition_matrix=sf.Real([[0.5, 0.1], [1, 0]], fixed=[[False, False], [True, True]]),
        process_cov=sf.Positive([1.0, 0.0], fixed=[False, True]),
        observation_matrix=[1, 0],
        observation_cov=0,
        stationary=True,
    )
    assert sf.fit(model, data).loglik == pytest.approx(
        sf.fit(ARIMA(order=(2, 0, 0), mean=False), data).loglik
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Seasonal(52.18), "without harmonics must be a whole number"),
        (lambda: Seasonal(12, harmonics=7), "from 1 to 6"),
        (lambda: ComponentModel("y", Level() + Trend()), "Two components have level"),
        (lambda: Structural(family="binomial"), "needs trials"),
        (lambda: Structural(family="gaussian"), "no family 'gaussian'"),
        (lambda: Structural(harmonics=2), "need a period"),
        (lambda: ARIMA(order=(1, 1)), "p,d,q"),
        (lambda: DynamicFactor(["a", "b"], factors=2), "from 1 to 1"),
        (lambda: sf.fit(Level(), pd.DataFrame({"y": [1.0, 2]})), "only a part of a model"),
        (
            lambda: sf.fit(Structural(covariates=["a"]), pd.DataFrame({"y": np.sin(range(20)), "a": 1})),
            "diffuse",
        ),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(sf.InputError, match=message):
        make()
