"""`resynth` and `translate` for every recording under a folder, into another with the same tree."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from timbreworks.errors import InputError, unknown_name
from timbreworks.files import safe_name
from timbreworks.folder_jobs import for_each_file, mirrored_outputs
from timbreworks.trained.resynthesis import ResynthConfig
from timbreworks.trained.timbre import Timbre
from timbreworks.trained.translation_files import translated
from timbreworks.trained.translator import TranslateConfig, Translator

Results = list[dict[str, Any]]


def resynth_folder(
    timbre: Timbre, folder: Path, output: Path, config: ResynthConfig, skipped: dict[Path, str]
) -> Results:
    if config.octaves:
        timbre.causal_model("shift by octaves")
    outputs = mirrored_outputs(folder, output, skipped)

    def resynth(source: Path) -> dict[str, Any]:
        report = timbre.resynth_to(source, outputs[source], **asdict(config))
        return {"input": str(source), "output": str(outputs[source])} | report

    return list(for_each_file("Resynthesising files", folder, outputs, resynth, skipped).values())


def translate_folder(
    translator: Translator,
    folder: Path,
    domains: Sequence[str],
    output: Path,
    config: TranslateConfig,
    skipped: dict[Path, str],
) -> Results:
    """Each result is named INPUT.DOMAIN.wav."""
    if unknown := [domain for domain in domains if domain not in translator.domains]:
        raise unknown_name("The domain", unknown[0], translator.domains)
    suffixes = {domain: f".{safe_name(domain)}.wav" for domain in domains}
    if len({suffix.casefold() for suffix in suffixes.values()}) < len(suffixes):
        raise InputError("Two of these domains would give files of one name. Translate to each in turn.")
    outputs = mirrored_outputs(folder, output, skipped, suffixes=suffixes.values())

    def translate(source: Path) -> Results:
        targets = [(domain, outputs[source].with_suffix(suffix)) for domain, suffix in suffixes.items()]
        return translated(translator, [source], targets, config)

    done = for_each_file("Translating files", folder, outputs, translate, skipped)
    return [result for results in done.values() for result in results]
