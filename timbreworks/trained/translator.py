"""A trained translator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from timbreworks.audio.clip import Clip, resampled_length
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms
from timbreworks.audio.output_format import OutputFormat
from timbreworks.audio.read import MAX_SECONDS, AudioSource, read_clips, source_paths
from timbreworks.audio.write import check_audio_output
from timbreworks.errors import InputError, unknown_name
from timbreworks.files import PathLike, optional_path
from timbreworks.generation.sampling import SamplingConfig
from timbreworks.generation.translation import Network, blended, build_network, decoded, encoded
from timbreworks.hardware import job_device
from timbreworks.models.wavenet import TranslatorModelConfig
from timbreworks.progress import log
from timbreworks.runs.model_file import read_description, read_weights
from timbreworks.settings import Schema, setting

KIND = "translator"


@dataclass
class TranslateConfig(SamplingConfig):
    blend_seconds: float = setting(1.5, at_least=0, at_most=20_000)
    max_seconds: float = setting(MAX_SECONDS, above=0, at_most=20_000)
    output_rate: int | None = setting(None, at_least=4000, at_most=384_000)


TRANSLATE = Schema(TranslateConfig)


class Translator:
    """A trained music translator, from :func:`timbreworks.load`.

    Attributes:
        model: The plain ``nn.Module``.
        domains: The names of its decoders.
    """

    def __init__(self, model: Network, domains: list[str]) -> None:
        self.model, self.domains = model, domains

    @classmethod
    def load(cls, run: Path, device: str = "auto") -> Self:
        config, domains = describe_translator(run)
        model = build_network(config, len(domains))
        model.load_state_dict(read_weights(run))
        if licence := read_description(run).get("licence"):
            log.info("%s", licence)
        return cls(model.to(job_device(device)).eval(), domains)

    def translate(
        self,
        audio: AudioSource,
        to: str,
        output: PathLike | None = None,
        *,
        sample_rate: int | None = None,
        config: PathLike | None = None,
        **settings: Any,
    ) -> Clip:
        """Translate a recording into one of the domains.

        Args:
            audio: The recording.
            to: One of ``domains``.
            output: The audio file to write, if any. Its extension sets the format.
            sample_rate: The rate of any input that is a bare array.
            config: A YAML file of settings.
            **settings: Overrides, such as ``seed=1`` or ``temperature=0.9``.

        Returns:
            The audio, at the input's length, rate and level.
        """
        return self.blend([audio], to, output, sample_rate=sample_rate, config=config, **settings)

    def blend(
        self,
        audio: Sequence[AudioSource],
        to: str,
        output: PathLike | None = None,
        *,
        sample_rate: int | None = None,
        config: PathLike | None = None,
        **settings: Any,
    ) -> Clip:
        """Like :meth:`translate`, for a list of recordings that are played in turn.

        Each fades into the next in the latent space, over the setting ``blend_seconds``.
        """
        resolved = TRANSLATE.resolve(None, config, settings)
        job = Translation(self, audio, [(to, optional_path(output))], resolved, sample_rate)
        return job.run()[0]


class Translation:
    """One sound, or one blend, into any number of domains. Making it checks all; `run` does the work."""

    def __init__(
        self,
        translator: Translator,
        sources: Sequence[AudioSource],
        targets: Sequence[tuple[str, Path | None]],
        config: TranslateConfig,
        sample_rate: int | None = None,
    ) -> None:
        self._translator, self._config = translator, config
        for domain, output in targets:
            if domain not in translator.domains:
                raise unknown_name("The domain", str(domain), translator.domains)
            if output:
                check_audio_output(output, source_paths(*sources))
        model = translator.model.config
        self._frame_rate = model.sample_rate / model.frame_samples
        self._overlap = round(config.blend_seconds * self._frame_rate)
        self._clips = read_clips(sources, sample_rate, "input", config.max_seconds)
        for clip in self._clips if len(self._clips) > 1 else []:
            if self._frames(clip) < self._overlap:
                raise InputError(
                    f"{clip.name} lasts {clip.seconds:.3g} s, less than "
                    f"blend_seconds={config.blend_seconds:g}. "
                    "Lower that, or give a longer recording."
                )
        earlier = sum(self._frames(clip) - self._overlap for clip in self._clips[:-1])
        seconds = earlier / self._frame_rate + self._clips[-1].seconds
        self._outputs = [
            (domain, OutputFormat.like(self._clips, output, config.output_rate, seconds))
            for domain, output in targets
        ]

    def run(self) -> list[Clip]:
        model, domains = self._translator.model, self._translator.domains
        rate, results = model.config.sample_rate, []
        latents, *later = (encoded(model, self._samples(clip), self._config) for clip in self._clips)
        for following in later:
            latents = blended(latents, following, self._overlap)
        for domain, output_format in self._outputs:
            made = decoded(model, latents, domains.index(domain), self._config, f"Translating to {domain}")
            results.append(output_format.finish(Clip(made, rate)))
        return results

    def _samples(self, clip: Clip) -> np.ndarray:
        """The published weights learnt from recordings at their own levels."""
        model = self._translator.model.config
        if model.authors_code:
            return clip.at_rate(model.sample_rate)
        return at_rate_and_rms(clip, model.sample_rate, WORKING_RMS)

    def _frames(self, clip: Clip) -> int:
        model = self._translator.model.config
        return -(
            -resampled_length(len(clip.samples), clip.sample_rate, model.sample_rate) // model.frame_samples
        )


def terms_in(description: Mapping[str, Any]) -> dict[str, str]:
    """The licence and credits of imported weights."""
    return {key: description[key] for key in ("licence", "credits") if key in description}


def describe_translator(run: Path) -> tuple[TranslatorModelConfig, list[str]]:
    description = read_description(run, KIND)
    return Schema(TranslatorModelConfig).stored(description["model"]), description["domains"]
