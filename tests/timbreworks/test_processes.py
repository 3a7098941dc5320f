import subprocess
import sys

SCRIPT = """
import sys
from timbreworks.processes import speed_up_start

speed_up_start()
import pytorch_lightning, torch
print(sorted({"scipy.signal", "transformers", "torchmetrics.functional"} & sys.modules.keys()))

from torchmetrics.classification import BinaryF1Score
from torchmetrics import Accuracy
for metric in (BinaryF1Score(), Accuracy("binary")):
    assert isinstance(metric, pytorch_lightning.core.module.Metric)
    print(float(metric(torch.tensor([1, 1, 0, 0]), torch.tensor([1, 0, 1, 0]))))
"""


def test_lightning_loads_without_the_metrics_and_a_users_task_still_has_them():
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], text=True) == "[]\n0.5\n0.5\n"
