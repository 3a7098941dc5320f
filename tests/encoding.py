"""Audio files as other programs write them."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest


def run_program(*command, **options):
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, **options).stdout


def tone(hertz, seconds=2):
    return "-f", "lavfi", "-i", f"aevalsrc=0.5*sin(2*PI*{hertz}*t):s=48000:d={seconds}"


@functools.cache
def encoded(kind, hertz=440, options="-ac 2"):
    """Two seconds of a tone. `kind` is an extension, and then any options of FFmpeg's."""
    extension, *codec = kind.split()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"tone.{extension}")
        run_program("ffmpeg", "-v", "error", *tone(hertz), *options.split(), *codec, path)
        return path.read_bytes()
