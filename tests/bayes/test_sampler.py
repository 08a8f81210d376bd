"""What the sampler does about uneven weights, threads and long paths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from posterior_cases import check, coin, coin_posterior
from posterior_truths import (
    Autoregression,
)

import ssfilter as sf
from ssfilter.bayes.checks import is_only_luck
from ssfilter.bayes.sampler import Sampler
from ssfilter.bayes.weights import Weights
from ssfilter.engines.options import EngineOptions
from ssfilter.inference.setup import prepare


@pytest.mark.slow
def test_uneven_weights_get_more_particles_before_a_slower_chain(monkeypatch):
    first = coin_posterior().sampler
    monkeypatch.setattr("ssfilter.bayes.weights.LEAST_EFFECTIVE_SHARE", first["effective_share"] + 1e-6)
    second = coin_posterior()
    check(second, *coin()[1])
    assert (second.method, second.sampler["particles"]) == ("corrected-nuts", 3 * first["particles"])


@pytest.mark.parametrize("is_luck", [True, False])
def test_a_heavy_tail_of_weights_is_put_down_to_luck_only_if_it_goes_away(is_luck):
    setup = prepare(
        Autoregression(True), coin()[0], None, {"mean": 0.0, "persistence": 0.7}, to_estimate=True
    )
    sampler = Sampler(setup, EngineOptions(), 4, 1000)
    sample = sampler.corrected(sampler.warm_chains("guided"))
    excess = np.log1p(0.1 * np.random.default_rng(0).random((4, 1000)).clip(1e-3) ** -0.95)
    # Without luck, it is the chains' own density that is too low at those draws.
    drawn = sample.drawn._replace(log_densities=sample.drawn.log_densities - (0 if is_luck else excess))
    weights = Weights.of(np.log(sample.weights.relative) + sample.weights.log_mean + excess)
    assert "heavy-tailed" in weights.doubt
    assert is_only_luck(sampler, replace(sample, drawn=drawn, weights=weights)) == is_luck


@pytest.mark.slow
def test_the_threads_change_nothing():
    one, two = (
        coin_posterior(engine="particle", particles=600, draws=100, chains=2, threads=k) for k in (1, 2)
    )
    assert one.draws.equals(two.draws) and one.paths.states["x"].equals(two.paths.states["x"])
    assert one.log_evidence == two.log_evidence


def test_only_some_draws_get_paths_when_they_are_long(monkeypatch):
    whole = coin_posterior(draws=200)
    monkeypatch.setattr("ssfilter.bayes.sampler._PATH_NUMBERS", 240 * 200)
    thinned = coin_posterior(draws=200)
    assert thinned.draws.equals(whole.draws) and "only 200 of the draws" in " ".join(thinned.warnings)
    assert thinned.paths.parameters["sd"].tolist() == whole.draws["sd"].iloc[3::4].tolist()
    assert thinned.chance("x[0] > 0 and sd > 0") == pytest.approx(whole.chance("x[0] > 0"), abs=0.12)


@pytest.mark.slow
def test_a_sum_that_is_quick_only_at_the_start_gives_way_to_particles():
    counts = pd.DataFrame(np.random.default_rng(0).binomial(12, 0.5, (15, 2)), columns=["a", "b"])
    # With a low detection, these allow hundreds of animals.
    priors = dict.fromkeys(["initial_abundance", "recruitment"], sf.HalfNormal(56))
    priors |= dict.fromkeys(["survival", "detection"], sf.Uniform(0, 1))
    found = sf.posterior(sf.catalog.NMixture(["a", "b"]).with_priors(priors), counts)
    assert found.converged and found.method == "particle-marginal"
