"""Distributions for states and observations. Their arguments broadcast as NumPy's do."""

from ssfilter.model.distributions.angles import VonMises, WrappedNormal
from ssfilter.model.distributions.base import Distribution
from ssfilter.model.distributions.categorical import Categorical, CompetingExits, Multinomial
from ssfilter.model.distributions.continuous import Beta, Diffuse, Gamma, LogNormal, Normal, StudentT
from ssfilter.model.distributions.correlated import MultivariateNormal, Scaled
from ssfilter.model.distributions.counts import BetaBinomial, Binomial, NegativeBinomial, Poisson
from ssfilter.model.distributions.markov_field import MarkovField
from ssfilter.model.distributions.mixture import Mixture
from ssfilter.model.distributions.simulated import Simulated
from ssfilter.model.distributions.stationary import Stationary
from ssfilter.model.distributions.transformed import Exact, Transformed
from ssfilter.model.distributions.zero_inflated import ZeroInflated

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "CompetingExits",
    "Diffuse",
    "Distribution",
    "Exact",
    "Gamma",
    "LogNormal",
    "MarkovField",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Scaled",
    "Simulated",
    "Stationary",
    "StudentT",
    "Transformed",
    "VonMises",
    "WrappedNormal",
    "ZeroInflated",
]
