"""The kinds of model that the library loads without a task."""

from timbreworks.trained.classifier import Classifier
from timbreworks.trained.timbre import Timbre
from timbreworks.trained.translator import Translator

KINDS: dict[str, type[Classifier | Timbre | Translator]] = {
    "classifier": Classifier,
    "timbre": Timbre,
    "translator": Translator,
}
