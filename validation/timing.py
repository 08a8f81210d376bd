"""Timing ssfilter and a peer in turn."""

import contextlib
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

ROUNDS, PEERS = 7, Path(__file__).parent / "peers"
_SHARED_ENVIRONMENTS = {"numpyro": "jax"}


class Missing(Exception):
    """A peer is not installed."""


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median."""
    taken = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        taken.append(time.perf_counter() - start)
    return statistics.median(taken)


def report(title: str, pairs: list[tuple[float, float]]) -> None:
    """Each pair is our time and the peer's, one straight after the other."""
    ratios = sorted(theirs / ours for ours, theirs in pairs)
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    spread = f"{statistics.median(ratios):.1f} times as fast ({ratios[0]:.1f} to {ratios[-1]:.1f})"
    print(f"{title}: {ours:.3g} s against {theirs:.3g} s; {spread}", flush=True)


def require_agreement(what: str, ours: Any, theirs: Any, tolerance: float) -> None:
    if not np.allclose(ours, theirs, rtol=0, atol=tolerance):
        sys.exit(f"The answers differ in {what}: {ours} against {theirs}.")


@contextlib.contextmanager
def peer(name: str, job: dict[str, Any]) -> Iterator[Callable[[int], tuple[float, list[float]]]]:
    """A function from a seed to the seconds and the numbers of peers/with_NAME.py, in .venv-NAME."""
    environment = f".venv-{_SHARED_ENVIRONMENTS.get(name, name)}"
    python = PEERS.parents[1] / environment / "bin/python"
    if not python.exists():
        raise Missing(f"there is no {environment}")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, PEERS / f"with_{name}.py"], **pipes) as process:

        def run(seed: int) -> tuple[float, list[float]]:
            with contextlib.suppress(BrokenPipeError):
                print(seed, file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                raise Missing(f"{environment} cannot run it")
            return tuple(json.loads(line).values())

        with contextlib.suppress(BrokenPipeError):
            print(json.dumps(job), file=process.stdin, flush=True)
        yield run
