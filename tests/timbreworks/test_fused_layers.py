import pytest
import torch
import torch.nn.functional as F

from timbreworks.hardware import seeded
from timbreworks.models.wavenet import StackConfig, TranslatorModelConfig, TranslatorNetwork


@pytest.mark.parametrize("recompute", [0, 4])
@pytest.mark.parametrize("authors_code", [False, True])
@pytest.mark.parametrize("path", ["fused_layers.suits", "wavenet._is_launch_bound"])
def test_the_paths_for_cpus_and_gpus_give_the_plain_logits_and_gradients(
    monkeypatch, path, authors_code, recompute
):
    stack = StackConfig(
        1, 7 if recompute or authors_code else 1, 6
    )  # the widest dilation outreaches the clip
    config = TranslatorModelConfig(4000, 20, 5, stack, stack, 0, False, False, "autoregressive", authors_code)
    with seeded(0):
        model, codes = TranslatorNetwork(config, 1), torch.randint(256, (3, 60))

    def results():
        model.zero_grad()
        logits = model.decoder(0)(codes, model.encoder(model.codec.to_values(codes), recompute), recompute)
        F.cross_entropy(logits.mT, codes, reduction="sum").backward()
        return logits, {name: weight.grad for name, weight in model.named_parameters()}

    plain = results()
    monkeypatch.setattr(f"timbreworks.models.{path}", lambda hidden: True)
    torch.testing.assert_close(results(), plain, atol=2e-5, rtol=1e-4)
