"""How an autoregressive translator turns samples into its 256 codes, and back."""

import math

import torch

from timbreworks.audio import mu_law

_MU = mu_law.CODES - 1


class MuLaw:
    amplitudes = mu_law.AMPLITUDES  # of each code
    to_codes = staticmethod(mu_law.to_codes)
    to_values = staticmethod(mu_law.to_values)


class AuthorsMuLaw:
    """As the published weights were trained: codes are rounded down, and 128 is silence."""

    _companded = (torch.arange(mu_law.CODES) - 128) / 128
    amplitudes = _companded.sign() * torch.expm1(_companded.abs() * math.log1p(_MU)) / _MU

    @staticmethod
    def to_codes(wave: torch.Tensor) -> torch.Tensor:
        companded = wave.sign() * torch.log1p(_MU * wave.abs().clamp(max=1)) / math.log1p(_MU)
        return ((companded + 1) * (_MU / 2)).long()

    @staticmethod
    def to_values(codes: torch.Tensor) -> torch.Tensor:
        return codes.float() / _MU - 0.5


Codec = type[MuLaw] | type[AuthorsMuLaw]
