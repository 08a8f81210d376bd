"""What can go wrong as a model runs, such as an index out of range, and the line of the model at fault."""

import sys
from pathlib import Path
from typing import NamedTuple

_MODEL_FOLDER = str(Path(__file__).parent)
_LIBRARIES = ("numpy", "functools", "ssfilter.compiler")


class Line(NamedTuple):
    file: str
    number: int


class Fault(NamedTuple):
    #: A clause such as "an index is not a whole number from 0 to 2".
    text: str
    line: Line


def models_line() -> Line:
    """The line of the model's own code that is running."""
    frame = sys._getframe(1)
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_MODEL_FOLDER)
        or frame.f_globals.get("__name__", "").startswith(_LIBRARIES)
    ):
        frame = frame.f_back
    return Line(frame.f_code.co_filename, frame.f_lineno)
