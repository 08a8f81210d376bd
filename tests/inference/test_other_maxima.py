import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

import ssfilter as sf


class Autoregression(sf.Model):
    persistence = sf.Between(-1, 1, 0.5)
    step_sd = sf.Positive(0.5)
    error_sd = sf.Positive(0.5)

    def initial(self, row):
        return sf.Normal(0.0, self.step_sd / np.sqrt(1 - self.persistence**2))

    def transition(self, x, row):
        return sf.Normal(self.persistence * x, self.step_sd)

    def observation(self, x, row):
        return {"y": sf.Normal(x, self.error_sd)}


class Mean(sf.Model):
    """The mean is a parameter's square, tilted so that the negative root is a little better."""

    root = sf.Real(1.0)

    def initial(self, row):
        return sf.Normal(0.0, 0.1)

    def transition(self, x, row):
        return sf.Normal(0.0, 0.1)

    def observation(self, x, row):
        return {"y": sf.Normal(x + self.root**2, 0.3), "z": sf.Normal(self.root, 6.0)}

    def derived(self, x, row):
        return {"size": sf.OnLogScale(np.exp(self.root + x))}


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_that_ends_at_a_limit_tries_other_starts(seed):
    """A slow zigzag in noise looks like pure noise from a positive persistence."""
    truth = {"persistence": -0.95, "step_sd": 0.3, "error_sd": 0.8}
    data = sf.simulate(Autoregression(), 120, parameters=truth, seed=seed).data
    peer = SARIMAX(data.y.to_numpy(), order=(1, 0, 0), measurement_error=True).fit(
        [-0.95, 0.64, 0.09], disp=0
    )
    assert sf.fit(Autoregression(), data).loglik == pytest.approx(peer.llf, abs=1e-3)


def test_compare_finds_the_higher_maximum_and_lists_what_the_other_changes(tmp_path):
    data = pd.DataFrame({"y": [0.2, 0.3, 0.25] * 10, "z": [-1.5, -0.5] * 15})
    lower, comparison = sf.fit(Mean(), data), sf.compare(Mean(), data)
    fit = comparison.fits["laplace"]
    assert fit.estimates["root"] < 0 < lower.estimates["root"] and not lower.other_maxima
    (other,) = fit.other_maxima
    assert other.loglik == pytest.approx(lower.loglik, abs=1e-6)
    assert other.derived["size"] == pytest.approx(lower.derived["size"]["estimate"].iloc[-1], rel=1e-4)
    assert "root is 0.4" in other.changes and "the last size is 1.6" in other.changes
    assert any("other maxima that are nearly as high" in warning for warning in fit.warnings)
    assert f"led to a lower maximum ({lower.loglik:.2f})" in comparison.verdicts["laplace"].reason
    assert fit.to_dict()["other_maxima"][0]["parameters"] == other.parameters
    assert other.changes in (comparison.save(tmp_path / "result") / "report.html").read_text(encoding="utf-8")
    assert sf.load(tmp_path / "result").fits["laplace"].other_maxima == [other]
