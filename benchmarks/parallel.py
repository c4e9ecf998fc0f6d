"""The speed-up of long jobs on two workers, by the wall clock and with the cluster's start.

It needs two idle cores. Name some jobs to run only those.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from scoreboard import figure, finish, row, table, verdict

ROOT = Path(__file__).parent.parent
LEAST_SPEED_UP = 1.6
JOBS = {
    "lines": "evaluate models/power_grid.sfl --tol 2e-6",
    "samples": "verify models/flowsheet.sfl --samples 6000 --tol 1e-2",
    "points": "sweep models/power_grid.sfl --over capacity[1]=60:100:32",
    "starts": "solve benchmarks/models/ripples.sfl --tol 2e-3",
}


def timed(command):
    """The SFs with their errors; and the seconds, by the wall and of all processes."""
    call = [sys.executable, "-m", "sfl", *command.split(), "--time-limit", "inf", "--json"]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}  # so that the serial run has one core
    began, before = time.perf_counter(), os.times()
    answer = json.loads(subprocess.check_output(call, cwd=ROOT, env=environment))
    wall, cpu = time.perf_counter() - began, sum(os.times()[2:4]) - sum(before[2:4])
    points = answer if isinstance(answer, list) else [answer]
    return [(point["sf"], point.get("error", 0)) for point in points], wall, cpu


def main(*names):
    columns = "Serial, s", "Two workers, s", "Their CPU, s", "Speed-up", "At least", "Target"
    table("The target is met only if the results agree within their errors.", "Job", *columns)
    for name in names or JOBS:
        alone, serial, _ = timed(JOBS[name])
        shared, wall, cpu = timed(f"{JOBS[name]} --workers 2")
        pairs = zip(alone, shared, strict=True)
        agree = all(abs(a - b) <= error + other for (a, error), (b, other) in pairs)
        times = *map(figure, (serial, wall, cpu)), f"{serial / wall:.2f}", LEAST_SPEED_UP
        row(f"`{JOBS[name]}`", *times, verdict(agree and serial >= LEAST_SPEED_UP * wall))
    finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
