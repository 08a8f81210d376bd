"""Distributions for states and observations. Their arguments broadcast as NumPy's do."""

from ssfilter.model.distributions.base import Distribution
from ssfilter.model.distributions.continuous import Beta, Diffuse, Gamma, LogNormal, Normal, StudentT
from ssfilter.model.distributions.correlated import MultivariateNormal, Scaled
from ssfilter.model.distributions.counts import Binomial, NegativeBinomial, Poisson
from ssfilter.model.distributions.markov_field import MarkovField
from ssfilter.model.distributions.mixture import Mixture
from ssfilter.model.distributions.transformed import Exact, Transformed

__all__ = [
    "Beta",
    "Binomial",
    "Diffuse",
    "Distribution",
    "Exact",
    "Gamma",
    "LogNormal",
    "MarkovField",
    "Mixture",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Scaled",
    "StudentT",
    "Transformed",
]
