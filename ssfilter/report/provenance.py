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
    """The command, seed, settings, versions and checksums behind a result.

    They are recorded once and kept, so a loaded result has those of the run that made it.
    """
    if "provenance" in context.kept:
        return context.kept["provenance"]
    settings, seed, data_checksum = {}, None, None
    if fitted := context.fitted:
        settings = {name: getattr(fitted.options, name) for name in Settings.__annotations__}
        seed = settings.pop("seed") or 0
        data_checksum = hashlib.sha256(fitted.problem.rows.tobytes()).hexdigest()
    versions = {"ssfilter": ssfilter.__version__, "Python": platform.python_version()}
    context.kept["provenance"] = {
        "command": command,
        "seed": context.kept.get("seed", seed),
        "settings": {name: value for name, value in settings.items() if value is not None},
        "time": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC"),
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "platform": f"{platform.system()} {platform.machine()}",
        "files": inputs.checksums(),
        "data": data_checksum,
    }
    return context.kept["provenance"]
