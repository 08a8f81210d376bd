"""Write a state-space model once, fit it with several engines, and learn which answers to trust."""

import lazy_loader

__version__ = "0.1.0"

# The public names are listed in `__init__.pyi`. Each loads on first use, so that a command does not wait
# for libraries that it never calls.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
