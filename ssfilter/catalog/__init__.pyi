# The public names. `__init__.py` reads this list, and so do type checkers.

from .datasets import nile as nile
from .discrete import SIR as SIR
from .discrete import MarkovSwitching as MarkovSwitching
from .discrete import NMixture as NMixture
from .series import BimodalGrowth as BimodalGrowth
from .series import LocalLevel as LocalLevel
from .series import RickerPoisson as RickerPoisson
from .series import StochasticVolatility as StochasticVolatility
from .series import ThetaLogistic as ThetaLogistic
