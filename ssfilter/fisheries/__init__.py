"""Fish stocks: their files, the state-space assessment, and the mortality of juveniles."""

import lazy_loader

# The public names are listed in `__init__.pyi`.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
