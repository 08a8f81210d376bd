"""Run a command, and print its seconds, output and peak megabytes as JSON.

A process inherits its parent's peak memory, so the parent must be as small as this one.
"""

import json
import resource
import subprocess
import sys
import time

start = time.perf_counter()
output = subprocess.run(sys.argv[1:], capture_output=True, text=True, check=True).stdout
taken, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(json.dumps([taken, output, peak / 1024]))
