"""Runs every benchmark, each in a fresh process. Leave the machine otherwise idle."""

import subprocess
import sys

NAMES = (
    "transfer_speed",
    "transfer_quality",
    "long_audio",
    "extractors",
    "classifier_accuracy",
    "training_overhead",
    "data_loading",
    "preparation_scaling",
    "streaming",
    "timbre_quality",
    "resynth_speed",
    "exported_stream",
    "generation_speed",
    "translator_step",
    "gradient_exchange",
    "translation_quality",
    "sweep_overhead",
    "sweep_search",
    "plan_accuracy",
    "dashboard_speed",
    "system_records",
)

for name in NAMES:
    print(f"\n## {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
