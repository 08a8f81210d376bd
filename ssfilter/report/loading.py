"""Reading a saved result."""

import json
import os
from pathlib import Path
from typing import Any

import ssfilter.report.general  # noqa: F401 (it imports the general classes that saved results hold)
from ssfilter import plugins
from ssfilter.errors import InputError
from ssfilter.io.inputs import read_bytes
from ssfilter.io.text import decode as as_text
from ssfilter.results.base import Reportable
from ssfilter.results.encoding import decode
from ssfilter.results.json_values import FORMAT

RESULT = "result.json"
#: What goes wrong when a file has been cut or edited.
DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def result_file(path: Path) -> Path:
    """The result.json in a folder, or the path itself if it is a file."""
    if not path.exists():
        raise InputError(f"There is no file or folder {path}.")
    if path.is_dir() and not (path / RESULT).exists():
        raise InputError(f"{path} has no {RESULT}. Give a folder that --out or `save` wrote.")
    return path / RESULT if path.is_dir() else path


def saved_part(file: Path) -> dict[str, Any]:
    """The part of a result's file from which it is rebuilt."""
    text = as_text(read_bytes(file, is_input=False)).rstrip("\x1a")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        place = ""
        if isinstance(error, json.JSONDecodeError):
            place = f", line {error.lineno}, column {error.colno}"
        raise InputError(f"{file}{place}: this is not whole JSON, so it is not a saved result.") from None
    version = content.get("format") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{file} is not a result that ssfilter saved.")
    if version > FORMAT:
        raise InputError(
            f"{file} has format {version}, and this ssfilter reads up to format {FORMAT}. Upgrade ssfilter."
        )
    if not isinstance(content.get("saved"), dict):
        raise InputError(f"{file} has only what --json prints. A result that can be loaded comes from --out.")
    return content["saved"]


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that its method `save`, or a command's ``--out``, wrote.

    A saved result holds numbers and text, and no code. So it has its tables, figures and report, but not its
    model: for a profile or a forecast, fit again with the loaded result as the `start`.

    Parameters
    ----------
    path : str or path
        The folder, or the result.json in it.

    Returns
    -------
    Fit, Comparison or another result
        Of the class that was saved.

    Examples
    --------
    >>> import tempfile
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     loaded = sf.load(fit.save(folder))
    >>> loaded.loglik == fit.loglik
    True
    """
    plugins.load_report_extensions()
    file = result_file(Path(path))
    saved = saved_part(file)
    try:
        result = decode(saved["result"])
        if not isinstance(result, Reportable):
            raise TypeError("it holds no result")
        result._evidence.update(decode(saved["evidence"]))
        result.summary()  # fails if tables are missing or out of shape
    except DAMAGE as error:
        raise InputError(
            f"{file} is damaged, and cannot be loaded ({type(error).__name__}: {error})."
        ) from None
    return result
