"""`python -m benchmarks [NAME...]` runs each benchmark in a process of its own, printing Markdown."""

import subprocess
import sys

NAMES = (
    "scanner_files",
    "versus_release",
    "versus_bart",
    "versus_bartorch",
    "noise_quality",
    "time_fidelity",
    "stcr_quality",
    "dynamic_quality",
    "planning_quality",
    "never_worse",
    "target_error",
    "lesions",
    "moving_subject",
    "head_motion",
    "head_speed",
    "supervised",
    "verdict_latency",
    "bloch",
    "bloch_trains",
    "plan_latency",
    "live_series",
    "tgrappa",
    "volume",
    "throughput",
    "growth",
    "soak",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"there is no benchmark {unknown.pop()}; they are {', '.join(NAMES)}")
statuses = [subprocess.call([sys.executable, "-m", f"benchmarks.{name}"]) for name in sys.argv[1:] or NAMES]
sys.exit(any(statuses))
