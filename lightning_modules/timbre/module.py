"""The timbre autoencoder as a LightningModule."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from datamodules.loading.loader import Batch
from datamodules.loading.timbre import TimbreDataModule
from lightning_modules.base import Metrics, TrainingModule
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms
from timbreworks.audio.stream import Stream
from timbreworks.audio.synthetic import melody
from timbreworks.models.harmonic.model import HarmonicAutoencoder, build_timbre_model
from timbreworks.models.timbre import TimbreAutoencoder
from timbreworks.trained.resynthesis import ResynthConfig, resynthesised
from timbreworks.trained.timbre import KIND

_EXAMPLE_SECONDS = 4


class TimbreModule(TrainingModule):
    """The timbre autoencoder. Calling it maps waves (batch, samples) to waves, or to spectral frames."""

    model: HarmonicAutoencoder | TimbreAutoencoder

    def build_model(self) -> HarmonicAutoencoder | TimbreAutoencoder:
        return build_timbre_model(self.config.model, self.metadata.get("pitch_range"))

    def forward(self, waves: torch.Tensor) -> torch.Tensor:
        """Waves (batch, samples) to waves, or in a spectral coding to frames (batch, frames, outputs)."""
        if isinstance(self.model, TimbreAutoencoder):
            return self.model(self.model.stft(waves))[0]
        latency, samples = self.model.latency, waves.shape[1]
        padded = F.pad(waves, (0, latency + -(samples + latency) % self.config.model.hop_samples))
        with torch.autocast(self.device.type, enabled=False):
            return self.model(padded)[0][:, latency : latency + samples]

    def compute_losses(self, batch: Batch) -> Metrics:
        inputs = batch["augmented" if "augmented" in batch else "wave"]
        return {"loss": self.model.frame_losses(inputs, batch["wave"]).mean(1)}

    def validation_metrics(self, batch: Batch) -> Metrics:
        """The network is causal, so padding changes none of the frames that count."""
        losses = self.model.frame_losses(batch["wave"], batch["wave"])
        if "length" not in batch:
            return {"loss": losses.mean(1)}
        model = self.config.model
        frames = 1 + (batch["length"] - model.samples_for(1)) // model.hop_samples
        counts = torch.arange(losses.shape[1], device=self.device) < frames[:, None]
        return {"loss": losses.where(counts, 0).sum(1) / frames}

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> list[torch.Tensor]:
        """Each wave resynthesised, for a batch of the data module or for waves."""
        waves = batch["wave"] if isinstance(batch, dict) else batch
        lengths = batch["length"].tolist() if isinstance(batch, dict) else [None] * len(waves)
        clips = (self._resynthesised(wave[:n].cpu().numpy()) for wave, n in zip(waves, lengths, strict=True))
        return [torch.from_numpy(clip) for clip in clips]

    def log_media(self, data: TimbreDataModule | None, media: Path) -> None:
        rate, middle = self.config.model.sample_rate, round(np.mean(self.metadata["pitch_range"] or 64))
        tune = melody("reed", [middle + step for step in (-5, -1, 2, 7, 4, 0)], [2, 2, 2, 3, 1, 4])
        clips = {"melody": self._resynthesised(at_rate_and_rms(tune, rate, WORKING_RMS))}
        if data:
            longest = max(data.splits.validation or data.splits.train, key=lambda item: item.seconds)
            original = data.validation_example(longest)["wave"][: _EXAMPLE_SECONDS * rate]
            clips |= {"original": original, "reconstruction": self._resynthesised(original)}
        self.log_audio(clips, rate, media)

    def model_description(self) -> dict[str, Any]:
        if type(self).build_model is not TimbreModule.build_model:
            return super().model_description()
        return {"kind": KIND, "model": asdict(self.model.config), "pitch_range": self.metadata["pitch_range"]}

    def _resynthesised(self, samples: np.ndarray) -> np.ndarray:
        stream = Stream.of(Clip(samples, self.config.model.sample_rate))
        with torch.autocast(self.device.type, enabled=False):
            return resynthesised(self.model, stream, ResynthConfig()).whole().samples
