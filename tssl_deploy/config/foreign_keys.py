"""What to do with a key that this toolkit does not have. Forks of the authors' code add many."""

from __future__ import annotations

import re
from enum import Enum, auto


class Effect(Enum):
    """What would come out differently if the key were ignored."""

    NONE = auto()
    TRAINING = auto()
    INFERENCE = auto()


def _words(text: str) -> re.Pattern[str]:
    """Matches a key in which one of the words, or a word with this ``stem*``, stands."""
    any_word = "|".join(text.split()).replace("*", "[a-z]*")
    return re.compile(rf"(^|[_\W])({any_word})\d*($|[_\W])")


_BOOKKEEPING = _words(
    "name comment* note* desc* author* tag* id logs logg* logdir save* print* plot* verbose debug* "
    "dir folder file* ckpt checkpoint* resume gpu* cuda device* worker* wandb tensorboard"
)
_BOOKKEEPING_ALONE = _words("log* path")  # but not in log_tau or skip_path
_INFERENCE = _words(
    "tau* thresh* theta vth v vreset reset* refrac* rest* leak* delay* recurren* lateral inhib* "
    "adaptive* adaptation bn batchnorm norm normali* encod* coding poisson neuron* syn* membrane "
    "residual skip* activation* quant* bits dilation groups pool* readout decod* gain dt"
)
_TRAINING = _words(
    "optim* momentum beta* eps* lr sched* gamma milestone* decay clip* grad* surrogate* warm* "
    "loss* reg* lambda penalty augment* dropout mixup cutout init* freeze* frozen"
)
_GRADIENT = _words("grad* lr clip* surrogate*")
_ALWAYS_ON = _words("tau* thresh* theta vth leak* reset* syn* membrane decay* gain clip* clamp*")
_OFF = ("false", "no", "off", "none", "0", "0.0")


def effect_of(key: str, value: object, *, in_layer: bool) -> Effect:
    """Judged by the words in the key. In a layer, any key that is not bookkeeping counts.

    What is switched off has no effect, unless our networks have it and cannot do without.
    """
    is_off = value == [] or (isinstance(value, str) and value.lower() in _OFF)
    if _BOOKKEEPING.search(key) or (is_off and not _ALWAYS_ON.search(key)):
        return Effect.NONE
    if _INFERENCE.search(key) and not _GRADIENT.search(key):
        return Effect.INFERENCE
    if _BOOKKEEPING_ALONE.search(key):
        return Effect.NONE
    if _TRAINING.search(key):
        return Effect.TRAINING
    return Effect.INFERENCE if in_layer else Effect.NONE
