"""What is needed to repeat a result."""

import datetime
import hashlib
import platform
from importlib import metadata
from typing import Any

import ssfilter
from ssfilter.engines.protocol import Settings
from ssfilter.io import inputs
from ssfilter.report.dossier import Dossier

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "llvmlite", "casadi")


def provenance(dossier: Dossier, command: str | None = None) -> dict[str, Any]:
    """It is taken once, so a loaded result keeps that of the run that made it."""
    if "provenance" not in dossier.kept:
        origin = next((fit._fitted for fit in dossier.fits.values() if fit._fitted), None)
        settings = (
            {name: getattr(origin.sampling, name) for name in Settings.__annotations__} if origin else {}
        )
        seed = dossier.kept.get("seed", settings.pop("seed", None) or 0 if origin else None)
        dossier.kept["provenance"] = {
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
    return dossier.kept["provenance"]
