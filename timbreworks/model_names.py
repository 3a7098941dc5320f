"""Models that are named and not given as paths: the bundled instruments, and `hub:OWNER/REPOSITORY`."""

import functools
import os
import re
from pathlib import Path

from timbreworks.errors import InputError, describe

INSTRUMENTS = {
    path.stem: path for path in sorted(Path(__file__).with_name("instruments").glob("*.safetensors"))
}
_HUB_NAME = re.compile(r"hub:(?P<repository>[\w.-]+/[\w.-]+)(/(?P<file>[^@]+))?(@(?P<revision>.+))?")
_HUB_FILE = "model.safetensors"


def is_model_name(given: str | Path, folder: Path = Path()) -> bool:
    """A path that exists, from `folder`, is never a name."""
    text = str(given)
    return (text in INSTRUMENTS or text.startswith("hub:")) and not os.path.lexists(folder / text)


def model_path(given: Path) -> Path:
    """The file that a name stands for, downloaded if need be. A path is left as it is."""
    if not is_model_name(given):
        return given
    return INSTRUMENTS.get(str(given)) or _downloaded(str(given))


@functools.cache
def _downloaded(name: str) -> Path:
    if not (parts := _HUB_NAME.fullmatch(name)) or not (parts["file"] or _HUB_FILE).endswith(".safetensors"):
        raise InputError(
            f"'{name}' names no model. Write hub:OWNER/REPOSITORY. It may go on with /FILE.safetensors, and "
            "with @REVISION."
        )
    try:
        import huggingface_hub
    except ImportError:
        raise InputError(f"{name} needs the hub's client. Run pip install huggingface-hub.") from None
    repository, revision = parts["repository"], parts["revision"]
    download = functools.partial(huggingface_hub.hf_hub_download, repository, revision=revision)
    try:
        try:
            return Path(download(parts["file"] or _HUB_FILE))
        except huggingface_hub.errors.RemoteEntryNotFoundError:
            files = [] if parts["file"] else huggingface_hub.list_repo_files(repository, revision=revision)
            if len(models := [file for file in files if file.endswith(".safetensors")]) != 1:
                raise
            return Path(download(models[0]))
    except Exception as error:  # the client lets those of its HTTP library through
        raise InputError(
            f"Cannot download {name} ({describe(error).splitlines()[0]}). Check the name and the network. "
            f"For a private repository set HF_TOKEN. Where it has no {_HUB_FILE}, add /FILE.safetensors."
        ) from None
