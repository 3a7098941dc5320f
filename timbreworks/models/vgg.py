"""VGG-19's convolutions (Simonyan and Zisserman, 2015)."""

from collections import OrderedDict

from torch import nn

_BLOCKS = ((64, 2), (128, 2), (256, 4), (512, 4), (512, 4))


def vgg19() -> nn.Sequential:
    """Each layer's position equals its number under `features.` in the published weight files."""
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    inputs = 3
    for block, (outputs, depth) in enumerate(_BLOCKS, start=1):
        for n in range(1, depth + 1):
            conv = nn.Conv2d(inputs, outputs, 3, padding=1)
            nn.init.kaiming_normal_(conv.weight, nonlinearity="relu")
            layers |= {f"conv{block}_{n}": conv, f"relu{block}_{n}": nn.ReLU()}
            inputs = outputs
        layers[f"pool{block}"] = nn.MaxPool2d(2)
    return nn.Sequential(layers)
