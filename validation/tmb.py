"""Runs a TMB template of ours in R."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from timing import PEERS, Missing


def fit_with_tmb(folder: str, template: str, script: str, job: dict[str, Any]) -> dict[str, Any]:
    """The template is compiled in `folder`, the first time."""
    if not shutil.which("Rscript"):
        raise Missing("there is no Rscript")
    if not Path(folder, "model.cpp").exists():
        shutil.copy(PEERS / template, Path(folder, "model.cpp"))
    Path(folder, "input.json").write_text(json.dumps(job, default=np.ndarray.tolist))
    run = subprocess.run(["Rscript", PEERS / script, folder], capture_output=True, text=True)
    if "there is no package called" in run.stderr:
        raise Missing("R lacks TMB or jsonlite")
    if run.returncode:
        sys.exit(f"TMB failed:\n{run.stderr}")
    return json.loads(Path(folder, "output.json").read_text())
