"""What is needed to repeat a result."""

import datetime
import hashlib
import platform
from importlib import metadata
from typing import Any

import ssfilter
from ssfilter.engines.options import Settings
from ssfilter.io import inputs
from ssfilter.report.context import ReportContext

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "llvmlite", "casadi")


def provenance(context: ReportContext, command: str | None = None) -> dict[str, Any]:
    """It is taken once, so a loaded result keeps that of the run that made it."""
    if "provenance" not in context.kept:
        origin = next((fit._fitted for fit in context.fits.values() if fit._fitted), None)
        settings = (
            {name: getattr(origin.options, name) for name in Settings.__annotations__} if origin else {}
        )
        seed = context.kept.get("seed", settings.pop("seed", None) or 0 if origin else None)
        context.kept["provenance"] = {
            "command": command,
            "seed": seed,
            "settings": {name: value for name, value in settings.items() if value is not None},
            "time": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC"),
            "versions": {"ssfilter": ssfilter.__version__, "Python": platform.python_version()}
            | {name: metadata.version(name) for name in _LIBRARIES},
            "platform": f"{platform.system()} {platform.machine()}",
            "files": inputs.checksums(),
            "data": origin and hashlib.sha256(origin.setup.problem.rows.tobytes()).hexdigest(),
        }
    return context.kept["provenance"]
