"""What a RayJob runs on its head: the command that the head's environment holds."""

import json
import os
import sys

from cluster.jobs.manifests import COMMAND_VARIABLE

if __name__ == "__main__":
    words = json.loads(os.environ[COMMAND_VARIABLE])
    os.execv(sys.executable, [sys.executable, "-P", "-m", "timbreworks_cli", *words])
