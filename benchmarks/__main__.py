"""Run the named benchmarks, or all of them. The exit status is 1 if a target is missed."""

import argparse
from importlib import import_module

SPEED = [
    "fitting",
    "checking_speed",
    "posterior_speed",
    "pooling_speed",
    "ungauged_speed",
    "reading",
    "compressed",
    "totals",
    "peak_speed",
    "windows",
    "text_reading",
    "scaling",
    "memory",
    "large_jobs",
    "checkpoints",
    "archives",
    "screening_speed",
    "start_up",
]
ACCURACY = [
    "hard_samples",
    "simulated_gaps",
    "real_gaps",
    "caution_rates",
    "wrong_values",
    "real_cautions",
    "screening",
    "calibration",
    "cross_checks",
    "peak_accuracy",
    "record_heat",
    "posterior",
    "pooling",
    "shuffled_networks",
    "networks",
    "design",
    "ungauged",
    "attribution",
    "report_size",
    "text_fuzzing",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"'speed', or any of {SPEED + ACCURACY}")
    asked = parser.parse_args().names or SPEED + ACCURACY
    names = [name for each in asked for name in (SPEED if each == "speed" else [each])]
    if unknown := set(names) - {*SPEED, *ACCURACY}:
        parser.error(f"there is no benchmark {unknown.pop()!r}: choose from {SPEED + ACCURACY}")
    missed = [name for name in names if not import_module(f"benchmarks.{name}").main()]
    raise SystemExit(f"Targets were missed in: {', '.join(missed)}" if missed else 0)
