"""A callback that records what one steady training step asks of the stand-in for CUDA."""

import json
from contextlib import ExitStack
from pathlib import Path

from pytorch_lightning import Callback

from tests.cuda_stand_in import counted


class StepTrace(Callback):
    """From the start of the third step to the start of the fourth, with its logging and the next batch."""

    def __init__(self, file: str):
        self._file, self._counting = Path(file), ExitStack()

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if trainer.global_step == 2:
            self._counts = self._counting.enter_context(counted())
        elif trainer.global_step == 3:
            self._counting.close()
            if trainer.is_global_zero:
                self._file.write_text(json.dumps(self._counts.trace))
