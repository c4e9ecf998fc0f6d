"""The speed-up of long jobs on two workers, by the wall clock and with the cluster's start.

It needs two idle cores. Name some jobs to run only those.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MODELS = Path(__file__).parent.parent / "models"
LEAST_SPEED_UP = 1.6

# Its SF is not proved log-concave, and each rating takes many lines.
PEAKS = """
set I = 1..6
design size[I] in [0, 6] = 2
uncertain t[I] ~ normal(0, 1)
constraint c[i in I]: t[i] + 0.3*sin(sum(t[j] for j in I)) <= size[i] + 0.1*sin(3*size[i])
cost = sum(sqrt(i)*size[i] for i in I)
budget = 22
"""
JOBS = {
    "lines": ["evaluate", MODELS / "power_grid.sfl", "--tol", "4e-6"],
    "samples": ["verify", MODELS / "flowsheet.sfl", "--samples", "5000", "--tol", "1e-2"],
    "points": ["sweep", MODELS / "power_grid.sfl", "--over", "capacity[1]=60:100:64"],
    "starts": ["solve", "peaks.sfl", "--tol", "3e-3"],
}


def timed(arguments, folder):
    """The values and their errors; and the seconds, by the wall and of all processes."""
    command = [sys.executable, "-m", "sfl", *arguments, "--json"]
    began, before = time.perf_counter(), os.times()
    answer = json.loads(subprocess.check_output(command, cwd=folder))
    wall, cpu = time.perf_counter() - began, sum(os.times()[2:4]) - sum(before[2:4])
    points = answer if isinstance(answer, list) else [answer]
    return [(point["sf"], point.get("error", 0)) for point in points], wall, cpu


def main():
    fine = True
    print("job       serial  two workers  their CPU  speed-up  results")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "peaks.sfl").write_text(PEAKS)
        for name in sys.argv[1:] or JOBS:
            alone, serial, _ = timed(JOBS[name], folder)
            shared, wall, cpu = timed([*JOBS[name], "--workers", "2"], folder)
            pairs = zip(alone, shared, strict=True)
            agree = all(abs(a - b) <= error + other for (a, error), (b, other) in pairs)
            print(
                f"{name:8}{serial:6.1f} s{wall:11.1f} s{cpu:9.1f} s{serial / wall:10.2f}  "
                + ("agree" if agree else "DIFFER"),
                flush=True,
            )
            fine &= agree and serial / wall >= LEAST_SPEED_UP
    sys.exit(not fine)


if __name__ == "__main__":
    main()
