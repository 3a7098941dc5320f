"""The wandb settings of a training run or a sweep. They may all change when it continues."""

import re
from dataclasses import dataclass
from typing import Literal

from timbreworks.errors import InputError
from timbreworks.settings import setting

_NAME = re.compile(r"[^/\\#?%:]{1,128}")  # wandb's own rule, which it would apply only once the job runs


@dataclass
class WandbConfig:
    mode: Literal["off", "offline", "online"] = setting("off", role="placement")
    project: str = setting("timbreworks", role="placement")
    entity: str | None = setting(None, role="placement")
    log_model: bool = setting(False, role="placement", before=True)

    def check(self) -> None:
        for key, name in (("project", self.project), ("entity", self.entity)):
            if name is not None and not (_NAME.fullmatch(name) and name.isprintable() and name.strip()):
                raise InputError(
                    f"wandb.{key} is not a name that wandb takes. Give 1 to 128 characters, with none of "
                    "/ \\ # ? % and :."
                )
