import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from discrete_models import (
    BirthDeath,
    Chain,
    Regimes,
    at_start,
    birth_death_moves,
    dense_forward_backward,
    sites,
)
from scipy import special, stats
from support import differences, engine_for

import ssfilter as sf


def with_gaps(model, design, seed):
    data = sf.simulate(model, design, seed=seed).data
    data.iloc[2, 0] = np.nan
    return data


def chain_answers(model, data):
    densities = stats.poisson.pmf(data["y"].to_numpy()[:, None], model.rate.start)
    return dense_forward_backward(model.first.start, [model.moves.start] * len(data), densities)


def birth_death_case(seed):
    rng = np.random.default_rng(seed)
    values = dict(zip(["birth", "death", "detection", "immigration"], rng.uniform(0.2, 0.9, 4), strict=True))
    times = np.cumsum(rng.choice([0, 0.5, 1, 2.5], 8))
    data = sf.simulate(BirthDeath(), pd.DataFrame({"time": times}), parameters=values, seed=seed).data
    moves = [birth_death_moves(values, elapsed, 120) for elapsed in np.diff(times)]
    densities = stats.binom.pmf(data["y"].to_numpy()[:, None], np.arange(120), values["detection"])
    return data, values, dense_forward_backward(stats.nbinom.pmf(np.arange(120), 5, 5 / 9), moves, densities)


def regime_paths(y, first_sd, moves, means, persistences, step_sds, gap=0.0, error_sd=0.4):
    """Every path of two regimes, and its joint log density with the data, by a Kalman filter for each."""
    paths = np.array(list(itertools.product([0, 1], repeat=len(y))))
    logs = np.log(0.5) + np.log(moves[paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    mean, variance = np.zeros(len(paths)), np.full(len(paths), first_sd**2)
    for t, regime in enumerate(paths.T):
        if t:
            mean = means[regime] + persistences[regime] * mean
            variance = persistences[regime] ** 2 * variance + step_sds[regime] ** 2
        total, residual = variance + error_sd**2, y[t] - gap * regime - mean
        logs += stats.norm.logpdf(residual, 0, np.sqrt(total))
        mean, variance = mean + variance / total * residual, variance * error_sd**2 / total
    return paths, logs


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("size", [2, 4])
def test_a_random_chain(size, seed):
    model = Chain(size, seed)
    data = with_gaps(model, 7, seed)
    loglik, filtered, smoothed = chain_answers(model, data)
    fit = at_start(model, data)
    assert fit.engine == "grid" and fit.loglik == pytest.approx(loglik, abs=1e-11)
    np.testing.assert_allclose(fit.probabilities["x"], smoothed, atol=1e-12)
    np.testing.assert_allclose(
        sf.filtered(model, data, engine="grid").probabilities["x"], filtered, atol=1e-12
    )
    paths = np.array(list(itertools.product(range(size), repeat=7)))
    logs = np.log(model.first.start[paths[:, 0]]) + np.log(
        model.moves.start[paths[:, :-1], paths[:, 1:]]
    ).sum(1)
    logs += np.nansum(stats.poisson.logpmf(data["y"].to_numpy(), model.rate.start[paths]), axis=1)
    assert fit.likeliest_path["x"].tolist() == paths[logs.argmax()].tolist()


@pytest.mark.parametrize("seed", range(5))
def test_births_and_deaths_in_sub_steps_at_irregular_times(seed):
    data, values, (loglik, _, smoothed) = birth_death_case(seed)
    fit = sf.fit(BirthDeath(), data, fix=values)
    assert fit.engine == "grid" and fit.loglik == pytest.approx(loglik, abs=1e-9) and not fit.warnings
    table = fit.probabilities["x"]
    np.testing.assert_allclose(table, smoothed[:, table.columns], atol=1e-9)
    low, high = ((smoothed.cumsum(axis=1) >= share).argmax(axis=1) for share in special.ndtr([-2, 2]))
    assert (
        fit.states["x"]["low"].tolist() == low.tolist() and fit.states["x"]["high"].tolist() == high.tolist()
    )


def test_the_likeliest_path_sums_over_what_happens_between_rows():
    data, values, _ = birth_death_case(1)
    with np.errstate(divide="ignore"):
        densities = stats.binom.logpmf(data["y"].to_numpy()[:, None], np.arange(80), values["detection"])
        best, origins = stats.nbinom.logpmf(np.arange(80), 5, 5 / 9) + densities[0], []
        for elapsed, density in zip(np.diff(data.index), densities[1:], strict=True):
            scores = best[:, None] + np.log(birth_death_moves(values, elapsed, 80))
            origins.append(scores.argmax(axis=0))
            best = scores.max(axis=0) + density
    path = [best.argmax()]
    for origin in reversed(origins):
        path.insert(0, origin[path[0]])
    assert sf.fit(BirthDeath(), data, fix=values).likeliest_path["x"].tolist() == path


@pytest.mark.parametrize("case", ["chain", "counts", "regimes"])
def test_the_gradient_is_that_of_the_likelihood(case):
    model = {"chain": sf.catalog.NMixture(), "counts": BirthDeath(), "regimes": Regimes()}[case]
    engine, values = engine_for("grid", model, with_gaps(model, sites(3, 6), 1))
    by_differences = differences(lambda at: engine.evaluate(at).loglik, values)
    np.testing.assert_allclose(engine.evaluate(values, gradient=True).gradient, by_differences, atol=2e-5)


def mean_ratio_is_one(model, data, values, loglik):
    """With few particles the log is well below the truth, and only the likelihood itself is unbiased."""
    engine, values = engine_for("particle", model, data, values, particles=30, replicates=3000, threads=1)
    found = engine.evaluate(values)
    return abs(found.loglik - loglik) < 4 * found.se and found.se < 0.1


@pytest.mark.parametrize("seed", range(6))
def test_particles_are_unbiased_for_random_small_models(seed):
    model = Chain(4, seed)
    data = with_gaps(model, 12, seed)
    assert mean_ratio_is_one(model, data, None, chain_answers(model, data)[0])
    data, values, (loglik, _, _) = birth_death_case(seed)
    assert mean_ratio_is_one(BirthDeath(), data, values, loglik)


class SmallEpidemic(sf.Model):
    contact = sf.Positive(1.6)

    def initial(self, row):
        return sf.Exact([7, 2])

    def transition(self, x, row):
        def step(x, dt, draw):
            infected = draw(sf.Binomial(x[0], -np.expm1(-self.contact * x[1] / 9 * dt)))
            recovered, died = draw(sf.CompetingExits(x[1], [0.3, 0.1], dt))
            return [x[0] - infected, x[1] + infected - recovered - died]

        return sf.Simulated(step, x, steps=2)

    def observation(self, x, row):
        return {"y": sf.BetaBinomial(x[1], 0.7, 20.0)}


def test_two_counts_with_competing_exits():
    data = pd.DataFrame({"y": [1, 3, 2, 4, 1, 0, 1]})
    states = list(itertools.product(range(10), repeat=2))
    moves = np.zeros((100, 100))
    for (s, i), (later_s, later_i) in itertools.product(states, repeat=2):
        infections = stats.binom.pmf(s - later_s, s, -np.expm1(-1.6 * i / 18)) if later_s <= s <= 9 - i else 0
        if infections:
            moves[10 * s + i, 10 * later_s + later_i] = infections * stats.binom.pmf(
                later_i - s + later_s, i, np.exp(-0.2)
            )
    densities = stats.betabinom.pmf(data.to_numpy(), np.array(states)[:, 1], 14, 6)
    loglik, _, _ = dense_forward_backward(np.eye(100)[72], [moves @ moves] * 6, densities)
    assert sf.loglik(SmallEpidemic(), data, engine="grid").loglik == pytest.approx(loglik, abs=1e-10)
    assert mean_ratio_is_one(SmallEpidemic(), data, None, loglik)


def test_a_class_that_the_early_rows_rule_out_by_a_thousand_nats_is_revived():
    class Constant(sf.Model):
        def initial(self, row):
            return sf.Categorical([0.5, 0.5])

        def transition(self, x, row):
            return sf.Exact(x)

        def observation(self, x, row):
            return {"y": sf.Normal(10 * x, 1.0)}

    y = np.repeat([0.0, 10.0], [40, 50])
    truth = special.logsumexp([np.log(0.5) + stats.norm.logpdf(y, mean).sum() for mean in (0, 10)])
    fit = sf.fit(Constant(), pd.DataFrame({"y": y}))
    assert fit.loglik == pytest.approx(truth, abs=1e-8)
    assert (fit.likeliest_path["x"] == 1).all() and fit.probabilities["x"][1].min() > 0.999


@pytest.mark.parametrize("count", [0, 3, 400])
def test_the_range_of_counts_follows_the_data_far_from_the_start(count):
    class Arrivals(sf.Model):
        def initial(self, row):
            return sf.Poisson(5.0)

        def transition(self, x, row):
            return sf.Poisson(5.0)

        def observation(self, x, row):
            return {"y": sf.Binomial(x, 0.4)}

    y = [2, count, 1]
    assert sf.loglik(Arrivals(), {"y": y}).loglik == pytest.approx(
        stats.poisson.logpmf(y, 2.0).sum(), abs=1e-8
    )


def test_a_walk_on_all_the_integers():
    class Walk(sf.Model):
        def initial(self, row):
            return sf.Exact(-3)

        def transition(self, x, row):
            return sf.Simulated(lambda x, dt, draw: x + draw(sf.Poisson(0.5)) - draw(sf.Poisson(4.0)), x)

        def observation(self, x, row):
            return {"y": sf.Normal(x, 1.0)}

    y, values = np.array([np.nan, -6, -12, np.nan, -21, -30, -33]), np.arange(-90, 30)
    moves = stats.skellam.pmf(values - values[:, None], 0.5, 4.0)
    loglik, _, smoothed = dense_forward_backward(
        values == -3, [moves] * 6, stats.norm.pdf(y[:, None], values)
    )
    fit = sf.fit(Walk(), pd.DataFrame({"y": y}), engine="grid")
    assert fit.loglik == pytest.approx(loglik, abs=1e-9) and (fit.states["x"]["high"] < 0).all()
    np.testing.assert_allclose(fit.states["x"]["estimate"], smoothed @ values, atol=1e-8)


def test_moves_that_depend_on_a_covariate():
    class Driven(sf.Model):
        def initial(self, row):
            return sf.Categorical([0.3, 0.7])

        def transition(self, x, row):
            leaves = special.expit(row.rain - 2 * x)
            return sf.Categorical(sf.where(x == 0, [1 - leaves, leaves], [leaves, 1 - leaves]))

        def observation(self, x, row):
            return {"y": sf.Categorical(np.array([[0.8, 0.1, 0.1], [0.1, 0.3, 0.6]])[x])}

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"rain": rng.normal(size=40).round(1), "y": rng.integers(3, size=40)})
    moves = [[[1 - a, a], [b, 1 - b]] for a, b in special.expit(data[["rain"]].to_numpy()[1:] - [0, 2])]
    densities = np.array([[0.8, 0.1, 0.1], [0.1, 0.3, 0.6]]).T[data["y"]]
    loglik, _, _ = dense_forward_backward(np.array([0.3, 0.7]), np.array(moves), densities)
    assert sf.loglik(Driven(), data).loglik == pytest.approx(loglik, abs=1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_regimes_beside_a_continuous_state(seed):
    rng = np.random.default_rng(seed)
    stay, gap, persistence, sd = rng.uniform([0.6, 0, -0.9, 0.05], [0.99, 4, 0.99, 2])
    values = {"stay": stay, "gap": gap, "persistence": persistence, "step_sd": sd}
    data = sf.simulate(Regimes(), 10, parameters=values, seed=seed).data
    data.iloc[6] += 3 * seed  # an outlier, far beyond the first range
    moves = np.array([[stay, 1 - stay], [1 - stay, stay]])
    paths, logs = regime_paths(
        data["y"].to_numpy(), 0.5, moves, np.zeros(2), np.full(2, persistence), np.full(2, sd), gap
    )
    fit = sf.fit(Regimes(), data, fix=values)
    assert fit.engine == "grid" and fit.loglik == pytest.approx(special.logsumexp(logs), abs=1e-6)
    np.testing.assert_allclose(fit.probabilities["x[0]"][1], special.softmax(logs) @ paths, atol=1e-6)


@pytest.mark.parametrize("first_sd", [0.0, 2.0, 1e4])
@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_a_continuous_state_whose_step_depends_on_the_new_regime(first_sd, unit):
    moves, means = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.0, 2.0]) * unit
    persistences, sds = np.array([1.0, 0.4]), np.array([0.1, 1.5]) * unit

    class Switching(sf.Model):
        def initial(self, row):
            return [sf.Categorical([0.5, 0.5]), sf.Normal(0.0, first_sd * unit)]

        def transition(self, x, row):
            def step(x, dt, draw):
                noise, regime = draw(sf.Normal(0.0, 1.0)), draw(sf.Categorical(moves[x[0]]))
                return [regime, means[regime] + persistences[regime] * x[1] + sds[regime] * noise]

            return sf.Simulated(step, x)

        def observation(self, x, row):
            return {"y": sf.Normal(x[1], 0.4 * unit)}

    y = np.array([0.3, 0.1, 3.0, 4.1, 3.9, 4.4, 0.5, 0.6]) * unit
    _, logs = regime_paths(y, first_sd * unit, moves, means, persistences, sds, error_sd=0.4 * unit)
    assert sf.loglik(Switching(), {"y": y}, engine="grid").loglik == pytest.approx(
        special.logsumexp(logs), abs=1e-6
    )


@pytest.mark.parametrize("kind", ["positive", "diffuse"])
def test_the_continuous_state_may_be_positive_or_diffuse(kind):
    def parts(x):
        if kind == "positive":
            return sf.LogNormal(3.0, 1.0), sf.Gamma(0.5 * x + 9, 4.0)
        return sf.Diffuse(20.0, 5.0), sf.StudentT(x, 2.0, 8.0)

    class Alone(sf.Model):
        def initial(self, row):
            return parts(1.0)[0]

        def transition(self, x, row):
            return parts(x)[1]

        def observation(self, x, row):
            return {"y": sf.Normal(x, 3.0)}

    class Beside(sf.Model):
        def initial(self, row):
            return [parts(1.0)[0], sf.Categorical([0.2, 0.8])]

        def transition(self, x, row):
            return [parts(x[0])[1], sf.Categorical([0.6, 0.4])]

        def observation(self, x, row):
            return {"y": sf.Normal(x[0], 3.0)}

    data = pd.DataFrame({"y": [25.0, 19, 14, 22, 30, 17]})
    alone, beside = (sf.fit(model, data, engine="grid") for model in (Alone(), Beside()))
    assert beside.loglik == pytest.approx(alone.loglik, abs=1e-5)
    np.testing.assert_allclose(beside.states["x[0]"], alone.states["x"], atol=1e-3)
    np.testing.assert_allclose(sf.residuals(beside).table, sf.residuals(alone).table, atol=5e-3)


def test_the_federal_funds_rate_equals_statsmodels(shared):
    data = sf.read_table(shared / "series/fed-funds.csv")
    fit = sf.fit(sf.catalog.MarkovSwitching("rate"), data)
    peer = sm.tsa.MarkovRegression(data["rate"].to_numpy(), k_regimes=2).fit(gtol=1e-9, maxiter=500)
    assert fit.converged and not fit.warnings and fit.loglik == pytest.approx(-508.635918, abs=1e-6)
    names = ["transition_matrix[0,0]", "transition_matrix[1,0]", "mean[0]", "mean[1]"]
    np.testing.assert_allclose(fit.estimates[names], peer.params[:4], rtol=1e-4)
    np.testing.assert_allclose(fit.parameters["se"][names], peer.bse[:4], rtol=2e-3)
    np.testing.assert_allclose(fit.probabilities["regime"], peer.smoothed_marginal_probabilities, atol=1e-5)
    assert fit.probabilities["regime"][1].iloc[[57, 58, 64]].round(4).tolist() == [0.2076, 0.5587, 0.5190]


@pytest.mark.parametrize("engine", ["grid", pytest.param("particle", marks=pytest.mark.slow)])
def test_the_hard_case_of_regimes(shared, engine):
    """The reference blurs the regime by an sd of 0.02, which adds (0.02 gap)² to the error's variance."""

    class Blurred(Regimes):
        def observation(self, x, row):
            return {"y": sf.Normal(self.gap * x[0] + x[1], np.hypot(0.4, 0.02 * self.gap))}

    data, allowed = pd.read_csv(shared / "hard-cases/regime.csv"), 1e-4 if engine == "grid" else 0.15
    assert sf.loglik(Blurred(), data, engine=engine).loglik == pytest.approx(-128.0476, abs=allowed)
    fit = sf.fit(Blurred(), data, engine=engine)
    assert fit.converged and fit.loglik == pytest.approx(-123.2591, abs=allowed)
    assert (
        abs(fit.estimates - [0.958, 3.1009, 0.215, 0.3916]) < max(allowed, 0.01) * fit.parameters["se"]
    ).all()


@pytest.mark.parametrize(
    ("transition", "cause"),
    [
        (lambda x: [sf.Poisson(2.0), sf.Normal(x[1:], 1.0)], "2 continuous elements"),
        (lambda x: [sf.Poisson(1e5), sf.Poisson(x[1:] + 1e5)], "terms"),
    ],
)
def test_the_grid_says_why_it_cannot_sum_and_particles_are_then_the_default(transition, cause):
    class Large(sf.Model):
        def initial(self, row):
            return transition(np.zeros(3))

        def transition(self, x, row):
            return transition(x)

        def observation(self, x, row):
            return {"y": sf.Normal(x[0], 1e3)}

    data = sf.simulate(Large(), 3, seed=0).data
    with pytest.raises(sf.EngineError, match=f"{cause}.*Use the engine particle"):
        sf.loglik(Large(), data, engine="grid")
    assert sf.loglik(Large(), data).engine == "particle"


@pytest.mark.parametrize("seed", range(3))
def test_counts_beyond_a_gap_are_found_though_the_data_hardly_point_to_them(seed):
    class Booms(sf.Model):
        def initial(self, row):
            return sf.Poisson(3)

        def transition(self, x, row):
            return sf.Mixture([sf.Poisson(3), sf.Poisson(300)], [0.9, 0.1])

        def observation(self, x, row):
            return {"y": sf.Poisson(0.01 * x + 1)}

    data, counts = sf.simulate(Booms(), 40, seed=seed).data, np.arange(600)
    usual, boom = (stats.poisson.pmf(counts, mean) for mean in (3, 300))
    densities = stats.poisson.pmf(data[["y"]], 0.01 * counts + 1)
    truth = np.log(densities[0] @ usual) + np.log(densities[1:] @ (0.9 * usual + 0.1 * boom)).sum()
    assert sf.loglik(Booms(), data, engine="grid").loglik == pytest.approx(truth, abs=1e-6)


def test_a_continuous_state_may_jump_far_beyond_its_first_lattice():
    class Jumps(sf.Model):
        def initial(self, row):
            return [sf.Exact(0), sf.Normal(0.0, 1.0)]

        def transition(self, x, row):
            def step(x, dt, draw):
                jumps = draw(sf.Categorical([0.8, 0.2]))
                return [jumps, draw(sf.Normal(x[1] + 50 * jumps, 0.5))]

            return sf.Simulated(step, x)

        def observation(self, x, row):
            return {"y": sf.Normal(x[1], 30.0)}

    y, rows = np.array([5.0, -20, 40, 15, 70]), np.arange(5)
    cov = 1 + 0.25 * np.minimum.outer(rows, rows) + 900 * np.eye(5)
    truth = sum(
        np.prod(np.where(jumps, 0.2, 0.8))
        * stats.multivariate_normal.pdf(y, 50 * np.cumsum([0, *jumps]), cov)
        for jumps in itertools.product([0, 1], repeat=4)
    )
    found = sf.loglik(Jumps(), pd.DataFrame({"y": y}), engine="grid")
    assert found.loglik == pytest.approx(np.log(truth), abs=1e-4)


def test_particles_are_the_default_if_a_column_makes_a_count_fractional():
    class Harvested(sf.Model):
        def initial(self, row):
            return sf.Poisson(20)

        def transition(self, x, row):
            return sf.Simulated(lambda x, dt, draw: draw(sf.Poisson(abs(x) + 3)) - row.catch, x)

        def observation(self, x, row):
            return {"y": sf.Normal(x, 3)}

    data = pd.DataFrame({"y": [20.0, 21, 19], "catch": [0, 3, 4]})
    assert sf.loglik(Harvested(), data).engine == "grid"
    assert sf.loglik(Harvested(), data.assign(catch=[0, 3.5, 4])).engine == "particle"
