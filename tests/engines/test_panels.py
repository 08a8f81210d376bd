"""Groups that share parameters, and populations that differ in one."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import Walk, differences, engine_for

import ssfilter as sf
from ssfilter.engines.registry import engine_entry

ENGINES = ["ekf", "iekf", "ukf", "laplace", "grid", "particle", "guided", "annealed"]


class Drifting(Walk):
    drift = sf.Real(0.2)

    def initial(self, row):
        return sf.Normal(0.0, 1.0)

    def transition(self, x, row):
        return sf.Normal(x + self.drift, self.level_sd)


class Differing(Drifting):
    drift = sf.Varying(sf.Real(0.2), across="site", sd=0.3)


def ragged(model, lengths, seed=0, **options):
    labels = [(f"s{k}", 2000 + k + t) for k, length in enumerate(lengths) for t in range(length)]
    design = pd.DataFrame(index=pd.MultiIndex.from_tuples(labels, names=["site", "year"]))
    return sf.simulate(model, design, seed=seed, **options)


def each_site(frame):
    return [part.droplevel(0) for _, part in frame.groupby(level=0, sort=False)]


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize("kind", [Walk, Drifting])
def test_a_panel_is_the_product_of_its_series(name, kind):
    frame = ragged(kind(), [5, 1, 9, 3, 4], first_state=0.0 if kind is Walk else None).data
    frame.iloc[[2, 8]] = np.nan
    each = [engine_for("ekf", kind(), part) for part in each_site(frame)]
    exact = [engine.evaluate(values, gradient=True, states=True) for engine, values in each]
    engine, values = engine_for(name, kind(), frame)
    found = engine.evaluate(values, gradient=engine.has_gradient, states=True)
    assert found.loglik == pytest.approx(sum(one.loglik for one in exact), abs=1e-7 + 3.5 * (found.se or 0))
    means = np.vstack([one.states.mean for one in exact])
    np.testing.assert_allclose(found.states.mean, means, atol=0.03 if engine_entry(name).samples else 1e-7)
    if engine.has_gradient:
        np.testing.assert_allclose(
            found.gradient, sum(x.gradient for x in exact), atol=0.3 if engine_entry(name).samples else 1e-6
        )


@pytest.mark.parametrize("name", ["laplace", "particle"])
def test_threads_do_not_change_a_panels_likelihood(name):
    frame = ragged(Drifting(), [110 if name == "laplace" else 5] * 40).data
    one, many = (sf.loglik(Drifting(), frame, engine=name, threads=n, particles=300).loglik for n in (1, 4))
    assert one == many


def test_rows_in_any_order_and_skipped_years_read_like_a_clean_panel():
    frame = ragged(Drifting(), [6, 3, 8]).data
    frame.iloc[[2, 7, 12]] = np.nan
    messy = sf.loglik(Drifting(), frame.dropna().sample(frac=1, random_state=0))
    assert messy.loglik == pytest.approx(sf.loglik(Drifting(), frame).loglik)
    assert "skip 3 step(s)" in messy.warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.iloc[[0, 1, 1]], "site s0, year 2001 appears twice"),
        (lambda frame: frame.swaplevel(), "time is the last level"),
        (lambda frame: frame.rename_axis([None, "year"]), "a name for each level"),
        (lambda frame: frame.rename_axis(["year", "month"]), "each year a series of its own"),
        (lambda frame: frame.mask(frame.index.to_frame().site == "s1", axis=0), "no observations in site s1"),
    ],
)
def test_bad_panels(change, message):
    with pytest.raises(sf.InputError, match=message):
        sf.loglik(Walk(), change(ragged(Walk(), [4, 4], first_state=0.0).data))


@pytest.mark.parametrize("name", ["ekf", "particle", "grid"])
def test_a_failure_names_its_group_once(name):
    class Bounded(Walk):
        def observation(self, x, row):
            return {"y": sf.Normal(x, np.sqrt(5 - row.dose))}

    frame = ragged(Walk(), [1000, 4], first_state=0.0).data.assign(dose=4.0)
    engine, values = engine_for(name, Bounded(), frame, particles=50)
    engine.problem.rows[-1, engine.problem.trace.columns["dose"]] = 6.0
    with pytest.raises(sf.EngineError, match="site s1, year 2004") as caught:
        engine.evaluate(values)
    assert str(caught.value).count("site s1") == 1


def integrated(part, values):
    """A site's likelihood and its mean drift, from the joint normal distribution of its observations."""
    level_sd, error_sd, drift, spread = values
    t = np.arange(len(part))
    cov = 1 + level_sd**2 * np.minimum.outer(t, t) + error_sd**2 * np.eye(t.size) + spread**2 * np.outer(t, t)
    own = drift + spread**2 * t @ np.linalg.solve(cov, part.y - drift * t)
    return stats.multivariate_normal.logpdf(part.y, drift * t, cov), own


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.slow
def test_a_varying_parameter_is_integrated_out(name):
    frame = ragged(Differing(), [12, 3, 30]).data
    engine, values = engine_for(name, Differing(), frame)

    def exact(at):
        return sum(integrated(part, at)[0] for part in each_site(frame))

    found = engine.evaluate(values, gradient=engine.has_gradient and not engine_entry(name).samples)
    assert found.loglik == pytest.approx(
        exact(values), abs=(2e-3 if engine_entry(name).samples else 1e-6) + 3.5 * (found.se or 0)
    )
    if found.gradient is not None:
        np.testing.assert_allclose(found.gradient, differences(exact, values), atol=1e-5)


def test_each_population_gets_its_shrunken_estimate():
    frame = ragged(Differing(), [25] * 8 + [2]).data
    fit = sf.fit(Differing(), frame)
    own = fit.populations["drift"]
    expected = [integrated(part, fit.estimates.to_numpy())[1] for part in each_site(frame)]
    np.testing.assert_allclose(own.estimate, expected, atol=1e-6)
    assert own.se["s8"] > 2 * own.se["s0"]
    assert fit.to_dict()["populations"]["drift"]["population"] == list(own.index)
    assert "drift, by site" in fit.summary()


def test_a_positive_parameter_varies_on_the_log_scale():
    class Noisy(Drifting):
        level_sd = sf.Varying(sf.Positive(0.5), across="site", sd=0.7)

    frame = ragged(Noisy(), [15]).data

    def joint(z):
        return np.exp(integrated(frame, [0.5 * np.exp(0.7 * z), 0.5, 0.2, 0])[0]) * stats.norm.pdf(z)

    expected = np.log(integrate.quad(joint, -8, 8, epsabs=0)[0])
    assert sf.loglik(Noisy(), frame).loglik == pytest.approx(expected, abs=1e-3)


def test_a_varying_parameter_needs_its_panel():
    with pytest.raises(sf.InputError, match="drift varies across 'site', so the data must be a panel"):
        sf.loglik(Differing(), {"y": [1.0, 2.0]})
