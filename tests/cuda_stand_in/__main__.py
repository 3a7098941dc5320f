"""Runs a command with the stand-in in every Python process that it starts. It compiles the stand-in once."""

import hashlib
import importlib.metadata
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

from filelock import FileLock

from tests.cuda_stand_in import LIBRARY_VARIABLE

HERE = Path(__file__).parent


def compiled():
    torch, version = (
        Path(importlib.util.find_spec("torch").origin).parent,
        importlib.metadata.version("torch"),
    )
    if (torch / "lib/libtorch_cuda.so").exists():
        sys.exit("The stand-in needs torch's CPU build. With a CUDA build and a GPU, run `make gpu-check`.")
    source = HERE / "device.cpp"
    digest = hashlib.sha256(source.read_bytes() + f"{torch} {version}".encode()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "timbreworks-ci")
    cache.mkdir(parents=True, exist_ok=True)
    library = cache / f"cuda-stand-in-{digest}.so"
    with FileLock(cache / "cuda-stand-in.lock"):
        if not library.exists():
            partial = library.with_suffix(".partial")
            options = ["-std=c++20", "-O1", "-shared", "-fPIC", "-isystem", torch / "include"]
            linking = [f"-L{torch}/lib", f"-Wl,-rpath,{torch}/lib", "-ltorch_cpu", "-lc10"]
            if subprocess.run(["g++", *options, source, "-o", partial, *linking]).returncode:
                sys.exit("The stand-in did not compile.")
            partial.rename(library)
    return library


if __name__ == "__main__":
    paths = [str(HERE / "site"), str(HERE.parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    os.environ.update({LIBRARY_VARIABLE: str(compiled()), "PYTHONPATH": os.pathsep.join(paths)})
    os.execvp(sys.argv[1], sys.argv[1:])
