"""Translating several files into several domains: each result is named and checked before any is made."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from timbreworks.audio.write import check_audio_output, is_audio_name
from timbreworks.errors import InputError
from timbreworks.files import safe_name
from timbreworks.trained.translator import TranslateConfig, Translation, Translator


def translate_files(
    translator: Translator,
    groups: Sequence[Sequence[Path]],
    domains: Sequence[str],
    output: Path,
    config: TranslateConfig,
) -> list[dict[str, Any]]:
    """The files of a group are blended. Several results go into the folder `output`, as INPUT.DOMAIN.wav."""
    domains = list(dict.fromkeys(domains))
    is_one = len(groups) * len(domains) == 1
    if not is_one and is_audio_name(output):
        raise InputError(
            f"-o {output} names one file, and there are several results. Name a folder for them."
        )
    taken: set[str] = set()
    jobs = [
        (
            group,
            [
                (to, output if is_one and not output.is_dir() else _free_name(output, group[0], to, taken))
                for to in domains
            ],
        )
        for group in groups
    ]
    for group, targets in jobs:
        for _, path in targets:
            check_audio_output(path, (file for files in groups for file in files))
        if len(jobs) > 1:  # read again in its turn, so that only one input is held at a time
            Translation(translator, group, targets, config)
    return [result for group, targets in jobs for result in translated(translator, group, targets, config)]


def translated(
    translator: Translator,
    group: Sequence[Path],
    targets: Sequence[tuple[str, Path]],
    config: TranslateConfig,
) -> list[dict[str, Any]]:
    """Writes one input or blend into each target's domain and file, and describes the results."""
    clips = Translation(translator, group, targets, config).run()
    return [
        {"inputs": list(map(str, group)), "to": domain, "output": str(path)}
        | {"sample_rate": clip.sample_rate, "seconds": clip.seconds}
        for (domain, path), clip in zip(targets, clips, strict=True)
    ]


def _free_name(folder: Path, source: Path, domain: str, taken: set[str]) -> Path:
    """Inputs from two folders may share a name. Case is ignored, as some file systems do."""
    stem = name = f"{source.stem.encode(errors='replace')[:120].decode(errors='ignore')}.{safe_name(domain)}"
    number = 1
    while name.casefold() in taken:
        number += 1
        name = f"{stem}-{number}"
    taken.add(name.casefold())
    return folder / f"{name}.wav"
