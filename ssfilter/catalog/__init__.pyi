# The public names. `__init__.py` reads this list, and so do type checkers.

from .arma import ARIMA as ARIMA
from .arma import ARMA as ARMA
from .component_model import ComponentModel as ComponentModel
from .components import Component as Component
from .components import Cycle as Cycle
from .components import Level as Level
from .components import Regression as Regression
from .components import Seasonal as Seasonal
from .components import Trend as Trend
from .datasets import nile as nile
from .discrete import SIR as SIR
from .discrete import MarkovSwitching as MarkovSwitching
from .discrete import NMixture as NMixture
from .dynamic_factor import DynamicFactor as DynamicFactor
from .linear_gaussian import LinearGaussian as LinearGaussian
from .series import BimodalGrowth as BimodalGrowth
from .series import LocalLevel as LocalLevel
from .series import RickerPoisson as RickerPoisson
from .series import StochasticVolatility as StochasticVolatility
from .series import ThetaLogistic as ThetaLogistic
from .structural import Structural as Structural
