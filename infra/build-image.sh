#!/usr/bin/env bash
# Usage: build-image.sh VENV
# The image's steps, which CI runs too: install a copy of Timbreworks, and try it away from its source.
set -euo pipefail
venv=$(realpath -m "$1")
cd "$(dirname "$0")/.."

bash scripts/install.sh "$venv" ".[kuberay]"
rm -rf build

cd /
"$venv/bin/timbreworks" presets >/dev/null
"$venv/bin/python" -P - <<'PYTHON'
import os
import sys

import ray.dashboard.modules.job.job_head  # takes a RayJob's submission
import torch

import cluster.jobs.ray_entrypoint

if not cluster.__file__.startswith(sys.prefix):
    sys.exit("Timbreworks was not installed into the image.")
if "cu126" in os.environ.get("TORCH_INDEX_URL", "") and "sm_70" not in torch._C._cuda_getArchFlags():
    sys.exit(f"torch {torch.__version__} has no V100 kernels.")
PYTHON
echo "The image's environment is ready in $venv"
