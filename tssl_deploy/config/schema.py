"""What a config can say. The names are the TSSL-BP authors' wherever they have one."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from hardware_models.arithmetics import all_arithmetics
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYER_NEURONS, MAX_LAYERS, MAX_STEPS
from tssl_deploy.data.augmentation import Augmentation
from tssl_deploy.data.conventions import AXES
from tssl_deploy.data.split import TimeOrigin, TimeUnit

CONFIG_VERSION = 1

Optimizer = Literal["adamw", "muon"]

_AXIS_WORDS = {"time": "steps", "features": "channels", "height": "rows", "width": "columns"}
_UNIT_WORDS = {"seconds": "s", "milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _as_list(value: Any) -> Any:
    """Accepts ``5``, ``[5, 3]``, and ``(5, 3)``, which YAML takes for text."""
    if isinstance(value, str):
        return re.split(r"\s*[,x]\s*", value.strip("()[], "))
    return value if isinstance(value, list | tuple) else [value]


def _names(value: Any) -> Any:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def _as_pair(value: Any) -> Any:
    values = _as_list(value)
    return [*values, *values] if len(values) == 1 else values


def _axes(value: Any) -> Any:
    text = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    words = tuple(_AXIS_WORDS.get(word, word) for word in re.findall("[a-z]+", text.lower()))
    words = words[1:] if words[:1] == ("samples",) else words
    if " ".join(words) not in AXES:
        choices = "; ".join(axes.replace(" ", ", ") for axes in AXES)
        raise ValueError(f"It should be one of: {choices}")
    return words


def _time_unit(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return _UNIT_WORDS.get(value.lower(), value.lower())


def _rule_name(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


Size = Annotated[int, Field(ge=1, le=MAX_LAYER_NEURONS)]
Margin = Annotated[int, Field(ge=0, le=MAX_LAYER_NEURONS)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, lt=1)]
TimeConstant = Annotated[float, Field(ge=1)]
SizePair = Annotated[tuple[Size, Size], BeforeValidator(_as_pair)]
MarginPair = Annotated[tuple[Margin, Margin], BeforeValidator(_as_pair)]
Lower, Listed = BeforeValidator(_lower), BeforeValidator(_as_list)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class NeuronSpec(Section):
    """Keys that a layer with neurons may set for itself. None takes the network's value."""

    threshold: Positive | None = None
    weight_scale: Positive | None = None
    bias: bool | None = None
    tau_m: TimeConstant | None = None
    tau_s: TimeConstant | None = None
    learn_tau: bool | None = None
    skip_from: Annotated[tuple[str, ...], BeforeValidator(_names)] = ()


class LinearSpec(NeuronSpec):
    type: Literal["linear"] = "linear"
    n_inputs: Size | None = None
    n_outputs: Size
    recurrent: bool = False


class ConvSpec(NeuronSpec):
    type: Literal["conv"] = "conv"
    in_channels: Size | None = None
    out_channels: Size
    kernel_size: SizePair
    stride: SizePair = (1, 1)
    padding: MarginPair = (0, 0)


class PoolingSpec(Section):
    type: Literal["pooling"] = "pooling"
    kernel_size: SizePair
    theta: Positive = 1.1


class DropoutSpec(Section):
    type: Literal["dropout"] = "dropout"
    p: Share


LayerSpec = LinearSpec | ConvSpec | PoolingSpec | DropoutSpec
LAYER_SPECS: dict[str, type[LayerSpec]] = {
    "linear": LinearSpec,
    "conv": ConvSpec,
    "pooling": PoolingSpec,
    "dropout": DropoutSpec,
}


class Settings(Section):
    """The ``Network`` section. docs/configs.md explains each key."""

    dataset: str | None = None
    data_path: str | None = None
    input_shape: Annotated[tuple[Size, ...], Listed] | None = None
    axes: Annotated[tuple[str, ...], BeforeValidator(_axes)] | None = None
    label_column: str | None = None
    standardize: bool | None = None
    mean: Annotated[tuple[float, ...], Listed] | None = None
    std: Annotated[tuple[Positive, ...], Listed] | None = None
    bin_seconds: Positive | None = None
    binary: bool = True
    stabilize: bool = True
    time_unit: Annotated[TimeUnit, BeforeValidator(_time_unit)] | None = None
    time_origin: Annotated[TimeOrigin, Lower] | None = None
    crop: Annotated[tuple[Margin, Margin, Size, Size], Listed] | None = None
    downsample: Size = 1
    augment: Augmentation | None = None
    mixup: NonNegative = 0
    validation: NonNegative | None = None

    n_steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] = 5
    n_class: Size | None = None
    model: Annotated[Literal["lif"], Lower] = "lif"
    tau_m: TimeConstant = 5
    tau_s: TimeConstant = 3
    learn_tau: bool = False
    threshold: Positive = 1
    reset: Annotated[Literal["zero", "subtract"], Lower] = "zero"
    bias: bool = False
    weight_scale: Positive = 1
    fold_batch_norm: bool = False
    readout: Annotated[Literal["spikes", "voltage"], Lower] | None = None

    task: Annotated[Literal["classification", "regression"], Lower] | None = None
    rule: Annotated[str, AfterValidator(_rule_name)] = "tsslbp"
    loss: Annotated[Literal["kernel", "count", "softmax", "current", "squared"], Lower] = "kernel"
    target_train: Annotated[tuple[bool, ...], Listed] | None = None
    desired_count: NonNegative = 4
    undesired_count: NonNegative = 1
    logit_scale: Positive = 1
    label_smoothing: Share = 0
    spike_penalty: NonNegative = 0

    epochs: Size = 10
    batch_size: Size = 50
    optimizer: Annotated[Optimizer, Lower] = "adamw"
    lr: Positive = 5e-4
    schedule: Annotated[Literal["constant", "cosine"], Lower] = "constant"
    weight_decay: NonNegative = 0.01
    precision: Annotated[Literal["float32", "bfloat16", "auto"], Lower] = "float32"
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    target: Annotated[Literal["lava", "truenorth"], Lower] | None = None
    weight_bits: Annotated[int, Field(ge=2, le=8)] = 8


def section_types() -> dict[str, type[BaseModel]]:
    """The arithmetics that have a section of their own in a config, by name."""
    return {each.name: each.settings_type for each in all_arithmetics() if each.settings_type}


class Config(Section):
    """A whole config.

    Attributes:
        sections: Each arithmetic's own settings, by its name. See :meth:`section`.
        places: For messages: where each layer stands in the file, and under "" the file itself.
        training_only: Refusals that wait until training, since nothing else is affected.
        notation: Layers in the paper's notation that wait for the data to tell the number of
            classes. Until then, ``layers`` lacks the output layer.
        unknown_dataset: A refusal that holds only if no data is given.
    """

    version: int = CONFIG_VERSION
    network: Settings
    layers: Annotated[
        dict[str, Annotated[LayerSpec, Field(discriminator="type")]],
        Field(min_length=1, max_length=MAX_LAYERS),
    ]
    sections: dict[str, Any] = Field(default={}, exclude=True)
    places: dict[str, str] = Field(default={}, exclude=True)
    training_only: tuple[str, ...] = Field(default=(), exclude=True)
    notation: str | None = Field(default=None, exclude=True)
    unknown_dataset: str | None = Field(default=None, exclude=True)

    def place(self, layer: str = "") -> str:
        return self.places.get(layer) or self.places.get("") or "The config"

    def section(self, name: str) -> Any:
        """An arithmetic's settings, with its defaults for what the config leaves out."""
        return section_types()[name].model_validate(self.sections.get(name, {}))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for a model file. It holds no path."""
        sections = {name: self.section(name).model_dump(mode="json") for name in section_types()}
        return self.model_dump(mode="json", exclude={"network": {"data_path"}}) | sections

    @classmethod
    def from_dict(cls, stored: dict[str, Any], place: str) -> Config:
        try:
            rest = dict(stored)
            types = {name: kind for name, kind in section_types().items() if name in rest}
            sections = {name: kind.model_validate(rest.pop(name)) for name, kind in types.items()}
            return cls.model_validate({**rest, "sections": sections, "places": {"": place}})
        except (TypeError, ValueError) as error:
            raise TsslError(f"{place} holds a damaged config. Pass a YAML file.") from error
