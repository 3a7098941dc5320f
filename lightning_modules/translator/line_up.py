"""The line-up of Mor and others (2018), figure 2, with a machine in the listener's place.

A clip is played in every domain, its own included, and the judge names the version that it takes for real.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from lightning_modules.translator.domain_classifiers import features_of
from timbreworks.audio.clip import Clip


class LineUp:
    """The judge picks the version whose band statistics are nearest to a real clip of its own domain."""

    def __init__(self, real: Sequence[tuple[Clip, str]], domains: Sequence[str]) -> None:
        self._domains = list(domains)
        self._real = [(clip, domain, features_of(clip)) for clip, domain in real if domain in domains]
        self._counts = np.zeros((len(domains), len(domains)), int)

    def judge(self, original: Clip, source: str, versions: Mapping[str, Clip]) -> None:
        """It is passed over where a domain has no real clip but the original."""
        others = [(domain, features) for clip, domain, features in self._real if clip is not original]
        if source not in self._domains or {domain for domain, _ in others} != set(self._domains):
            return
        spread = np.std([features for *_, features in self._real], axis=0) + 1e-6
        made = {domain: features_of(clip) for domain, clip in versions.items()}
        picked, _ = min(others, key=lambda real: float(np.linalg.norm((made[real[0]] - real[1]) / spread)))
        self._counts[self._domains.index(source), self._domains.index(picked)] += 1

    @property
    def counts(self) -> np.ndarray | None:
        """(true source, picked source). None where nothing could be judged."""
        return self._counts if self._counts.any() else None
