"""Extractors by name. A user's own is named as `module:Class`, just as these are below."""

import importlib

from timbreworks.errors import InputError, describe, unknown_name
from timbreworks.optimisation.extractors.base import Extractor

BUILT_IN = {
    "shallow": ".shallow:Shallow",
    "three_stack": ".classifier:ClassifierBody",
    "six_layer": ".classifier:ClassifierBody",
    "compact": ".classifier:ClassifierBody",
    "vgg19": ".published:Vgg19",
    "soundnet": ".published:SoundNet",
    "mcdermott": ".mcdermott:McDermott",
    "transformers": ".hub:HubEncoder",
}


def extractor_class(name: str) -> type[Extractor]:
    module, colon, attribute = BUILT_IN.get(name, name).partition(":")
    if not colon:
        raise unknown_name("extractor.name", name, BUILT_IN)
    try:
        found = getattr(importlib.import_module(module, __name__), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"extractor.name={name} cannot be imported ({describe(error)}). Install its module, or put its "
            "folder on PYTHONPATH."
        ) from None
    if not (isinstance(found, type) and issubclass(found, Extractor)):
        raise InputError(f"extractor.name={name} must name a subclass of timbreworks.Extractor.")
    return found
