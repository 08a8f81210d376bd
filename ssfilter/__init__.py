"""Write a state-space model once, fit it with several engines, and learn which answers to trust."""

from typing import TYPE_CHECKING

from ssfilter import lazy

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ssfilter import catalog, fisheries
    from ssfilter.diagnostics.filtering import Filtered, filtered
    from ssfilter.diagnostics.forecasts import Forecast, forecast
    from ssfilter.diagnostics.held_out import CrossValidation, cross_validate
    from ssfilter.diagnostics.profiles import Profile, profile
    from ssfilter.diagnostics.residuals import Residuals, residuals
    from ssfilter.diagnostics.selection import RatioTest, aic_table, likelihood_ratio
    from ssfilter.errors import EngineError, InputError
    from ssfilter.inference.comparison import Comparison, compare
    from ssfilter.inference.fitting import fit
    from ssfilter.inference.likelihood import loglik
    from ssfilter.inference.results import Fit, Likelihood
    from ssfilter.inference.simulation import Simulation, simulate
    from ssfilter.inference.verdicts import Verdict
    from ssfilter.io.tables import read_table
    from ssfilter.model.base import Model, OnLogScale
    from ssfilter.model.distributions import (
        Binomial,
        Diffuse,
        Distribution,
        Exact,
        Gamma,
        LogNormal,
        Mixture,
        MultivariateNormal,
        NegativeBinomial,
        Normal,
        Poisson,
        Scaled,
        StudentT,
        Transformed,
    )
    from ssfilter.model.parameters import Between, Positive, Real, Varying
    from ssfilter.model.traced import where
    from ssfilter.report.loading import load
    from ssfilter.studies.influences import Influence, influence
    from ssfilter.studies.resampled import Bootstrap, bootstrap
    from ssfilter.studies.simulated import study
    from ssfilter.studies.summaries import Study

__all__ = [
    "Between",
    "Binomial",
    "Bootstrap",
    "Comparison",
    "CrossValidation",
    "Diffuse",
    "Distribution",
    "EngineError",
    "Exact",
    "Filtered",
    "Fit",
    "Forecast",
    "Gamma",
    "Influence",
    "InputError",
    "Likelihood",
    "LogNormal",
    "Mixture",
    "Model",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "OnLogScale",
    "Poisson",
    "Positive",
    "Profile",
    "RatioTest",
    "Real",
    "Residuals",
    "Scaled",
    "Simulation",
    "StudentT",
    "Study",
    "Transformed",
    "Varying",
    "Verdict",
    "aic_table",
    "bootstrap",
    "catalog",
    "compare",
    "cross_validate",
    "filtered",
    "fisheries",
    "fit",
    "forecast",
    "influence",
    "likelihood_ratio",
    "load",
    "loglik",
    "profile",
    "read_table",
    "residuals",
    "simulate",
    "study",
    "where",
]

_HOMES = {
    "catalog": "",
    "fisheries": "",
    "diagnostics.filtering": "Filtered filtered",
    "diagnostics.forecasts": "Forecast forecast",
    "diagnostics.held_out": "CrossValidation cross_validate",
    "diagnostics.profiles": "Profile profile",
    "diagnostics.residuals": "Residuals residuals",
    "diagnostics.selection": "RatioTest aic_table likelihood_ratio",
    "errors": "EngineError InputError",
    "inference.comparison": "Comparison compare",
    "inference.fitting": "fit",
    "inference.likelihood": "loglik",
    "inference.results": "Fit Likelihood",
    "inference.simulation": "Simulation simulate",
    "inference.verdicts": "Verdict",
    "io.tables": "read_table",
    "model.base": "Model OnLogScale",
    "model.distributions": "Binomial Diffuse Distribution Exact Gamma LogNormal Mixture "
    "MultivariateNormal NegativeBinomial Normal Poisson Scaled StudentT Transformed",
    "model.parameters": "Between Positive Real Varying",
    "model.traced": "where",
    "report.loading": "load",
    "studies.influences": "Influence influence",
    "studies.resampled": "Bootstrap bootstrap",
    "studies.simulated": "study",
    "studies.summaries": "Study",
}
__getattr__ = lazy.loader(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
