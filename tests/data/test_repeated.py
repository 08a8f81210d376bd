import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssfilter as sf


def hauls_of(seed):
    rng = np.random.default_rng(seed)
    hauls = pd.DataFrame(
        {"year": rng.choice([1, 2, 2, 2, 4, 5, 5], 25), "gear": rng.choice(["net", "trawl"], 25)}
    )
    return hauls.assign(depth=rng.normal(size=25), y=rng.normal(size=25))


class Surveyed(sf.Model):
    def __init__(self, hauls):
        self.hauls = hauls

    def initial(self, row):
        return sf.Normal(0.0, 1.0)

    def transition(self, x, row):
        return sf.Normal(x, 1.0)

    def observation(self, x, row):
        return self.hauls.observation(
            row, lambda one: sf.Normal(x + one.depth, 0.5 if one.gear == "net" else 2.0)
        )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("engine", ["laplace", "ekf"])
def test_the_likelihood_is_that_of_all_records_together(seed, engine):
    records = hauls_of(seed)
    hauls = sf.Repeated(records, "year", "y", covariates=["depth"], by=["gear"])
    cov = np.minimum.outer(*[records["year"].to_numpy()] * 2) + np.diag(
        np.where(records["gear"] == "net", 0.25, 4)
    )
    expected = stats.multivariate_normal(records["depth"], cov).logpdf(records["y"])
    frame = hauls.frame.reindex(pd.RangeIndex(1, 6, name="year"))
    assert sf.loglik(Surveyed(hauls), frame, engine=engine).loglik == pytest.approx(expected, abs=1e-9)
    assert [hauls.frame.at[cell] for cell in zip(records["year"], hauls.columns, strict=True)] == list(
        records["y"]
    )


def test_a_panels_likelihood_is_the_sum_of_its_groups():
    def loglik(records, time):
        hauls = sf.Repeated(records, time, "y", covariates=["depth"], by=["gear"])
        return sf.loglik(Surveyed(hauls), hauls.frame).loglik

    sites = [hauls_of(seed).replace({"year": {4: 3, 5: 4}}).assign(site=f"s{seed}") for seed in range(2)]
    whole = loglik(pd.concat(sites), ["site", "year"])
    assert whole == pytest.approx(sum(loglik(site, "year") for site in sites), abs=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop(columns="depth"), "no column 'depth'"),
        (lambda x: x.assign(year=x["year"].mask(x.index == 3)), "'year' is missing in the record 3"),
        (lambda x: x.assign(depth="deep"), "'depth' of the records must hold numbers"),
    ],
)
def test_records_that_cannot_be_laid_out_are_refused(change, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Repeated(change(hauls_of(0)), "year", "y", covariates=["depth"], by=["gear"])
