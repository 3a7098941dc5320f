#!/usr/bin/env bash
# Usage: install.sh VENV PIP_ARGUMENT...
# Makes the virtual environment, and installs torch before anything can pull in a CUDA build of it.
set -euo pipefail
venv=$1
shift
python=${PYTHON:-python3}

if [ ! -x "$venv/bin/pip" ]; then
  "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
    echo "Timbreworks needs Python 3.11 or later. Name one: make PYTHON=python3.12" >&2
    exit 2
  }
  "$python" -m venv "$venv"
fi

# Compiling every module takes longer than the download. A fresh CI machine compiles just those that it imports.
install() { "$venv/bin/pip" install --quiet --disable-pip-version-check ${CI:+--no-compile} "$@"; }
torch=$(grep '^torch==' constraints.txt)

if ! "$venv/bin/pip" show --quiet torch 2>/dev/null; then
  echo "Installing $torch"
  if [ -n "${TORCH_INDEX_URL:-}" ]; then
    install "$torch" --index-url "$TORCH_INDEX_URL"
  elif [[ "$(nvidia-smi --list-gpus 2>/dev/null)" == *V100* ]]; then
    install "$torch" --index-url https://download.pytorch.org/whl/cu126 # no other build has its kernels
  elif [ "$(uname)" = Linux ] && ! nvidia-smi >/dev/null 2>&1; then
    # A CPU build from wherever pip already looks, else from PyTorch's index, else whatever there is.
    install "$torch+cpu" 2>/dev/null ||
      install "$torch" --index-url https://download.pytorch.org/whl/cpu --retries 1 ||
      install "$torch"
  else
    install "$torch"
  fi
fi

echo "Installing Timbreworks"
install --constraint constraints.txt "$@"
