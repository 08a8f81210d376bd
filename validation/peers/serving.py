"""How a peer in its own environment is timed: it reads a job, warms up, and runs once for each later line."""

import json
import sys
import time


def serve(prepare):
    """`prepare(job)` returns a function of a seed, which returns numbers: log-likelihoods, or draws."""
    run = prepare(json.loads(sys.stdin.readline()))
    run(0)
    for seed in sys.stdin:
        start = time.perf_counter()
        numbers = [float(x) for x in run(int(seed))]
        print(json.dumps({"seconds": time.perf_counter() - start, "numbers": numbers}), flush=True)
