"""From a YAML file to a checked config, with the place of anything that is wrong."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYERS, check_limit
from hardware_models.yaml_file import YamlFile, as_yaml, did_you_mean, read_yaml
from tssl_deploy.config.foreign_keys import Effect, effect_of
from tssl_deploy.config.notation import parse_notation
from tssl_deploy.config.schema import (
    CONFIG_VERSION,
    LAYER_SPECS,
    Config,
    LayerSpec,
    Optimizer,
    Settings,
    section_types,
)
from tssl_deploy.data.catalog import canonical_name, describe
from tssl_deploy.nn.kernels.dynamics import RULES

logger = logging.getLogger(__name__)
_SectionT = TypeVar("_SectionT", bound=BaseModel)

MAX_REFUSALS = 30


def load_config(config: Config | Mapping[str, Any] | str | Path) -> Config:
    """Read a config in the TSSL-BP authors' format, from a file or a dictionary.

    A dictionary may also hold the ``Network`` keys itself, beside ``Layers``.
    """
    if isinstance(config, Config):
        return config
    if isinstance(config, str | os.PathLike):
        return _Reader(read_yaml(Path(config).expanduser())).config()
    if not isinstance(config, Mapping):
        raise TsslError(
            f"The config is of the type {type(config).__name__}. Give a dictionary, or the path "
            "of a YAML file."
        )
    if "network" not in (str(key).lower() for key in config):
        own = ("version", "layers", *section_types())
        sections = {key: value for key, value in config.items() if str(key).lower() in own}
        network = {key: value for key, value in config.items() if key not in sections}
        config = sections | {"Network": network or {"dataset": None}}
    return _Reader(as_yaml(config, "The config")).config()


def with_settings(config: Config, **changes: Any) -> Config:
    """The config with some of its ``Network`` keys replaced. A value of None changes nothing."""
    given = {key: value for key, value in changes.items() if value is not None}
    try:
        network = Settings.model_validate(config.network.model_dump(exclude_unset=True) | given)
    except ValidationError as error:
        raise TsslError("\n".join(problem for _, problem in _problems(error))) from error
    changed: dict[str, Any] = {"network": network}
    if config.notation and network.n_class:
        changed |= {"layers": parse_notation(config.notation, network.n_class), "notation": None}
    return config.model_copy(update=changed)


def _problems(error: ValidationError) -> list[tuple[list[str], str]]:
    """The first problem of each key: the keys that lead to it, and a message."""
    found: dict[str, tuple[list[str], str]] = {}
    for problem in error.errors():
        keys = [key for key in problem["loc"] if isinstance(key, str)]
        name = ".".join(keys)
        if problem["type"] == "missing":
            is_short = isinstance(problem["loc"][-1], int)
            text = f"'{name}' has too few values." if is_short else f"'{name}' is missing. Add it."
        elif problem["type"] == "extra_forbidden":
            text = f"there is no key '{name}'. See docs/configs.md for those that exist."
        else:
            wanted = problem["msg"].replace("Input should", "It should")
            wanted = wanted.removeprefix("Value error, ").split(", unable")[0]
            text = f"'{name}' is {str(problem['input'])[:60]!r}. {wanted}."
        found.setdefault(name, (keys, text))
    return list(found.values())


def _lower_keys(value: Any) -> Any:
    """With all keys in small letters, and without those that have no value."""
    if not isinstance(value, dict):
        return value
    return {key.lower(): _lower_keys(item) for key, item in value.items() if item is not None}


class _Reader:
    """Goes on after a refusal wherever it can, so that one run names all that is wrong."""

    def __init__(self, file: YamlFile) -> None:
        self.file = file
        self.refusals: list[str] = []
        self.training_only: list[str] = []
        self.notation: str | None = None
        self.unknown_dataset: str | None = None

    def config(self) -> Config:
        sections = {key.lower(): value for key, value in self.file.content.items()}
        self._check_version(sections.get("version") or "1")
        sections = self._known(sections, {"version", "network", "layers", *section_types()}, ())
        for required in ("network", "layers"):
            if not sections.get(required):
                self._note((), f"there is no '{required.title()}' section. Add one.")
                raise self._all_refusals()
        network = self._noting(self._settings, sections["network"])
        layers = self._noting(self._layers, sections["layers"], network or Settings())
        own_sections = {
            name: self._noting(self._section, kind, sections.get(name) or {}, (name,))
            for name, kind in section_types().items()
        }
        if self.refusals:
            raise self._all_refusals()
        places = {name: self.file.place("layers", name) for name in layers}
        return Config(
            network=network,
            layers=layers,
            sections=own_sections,
            places=places | {"": str(self.file.path)},
            training_only=tuple(self.training_only),
            notation=self.notation,
            unknown_dataset=self.unknown_dataset,
        )

    def _noting(self, read: Callable[..., Any], *arguments: Any) -> Any:
        """What ``read`` gives, or None once its refusal is noted."""
        try:
            return read(*arguments)
        except TsslError as error:
            self.refusals += str(error).splitlines()
            return None

    def _note(self, keys: tuple[str, ...], problem: str) -> None:
        self.refusals.append(str(self._refusal(keys, problem)))

    def _all_refusals(self) -> TsslError:
        more = len(self.refusals) - MAX_REFUSALS
        rest = [f"There are {more:,} more."] if more > 0 else []
        return TsslError("\n".join(self.refusals[:MAX_REFUSALS] + rest))

    def _check_version(self, version: Any) -> None:
        if version not in [str(known) for known in range(1, CONFIG_VERSION + 1)]:
            raise self._refusal(
                ("version",),
                f"the format version is {version}, and this release reads up to "
                f"{CONFIG_VERSION}. Upgrade tssl-deploy.",
            )

    def _settings(self, section: Any) -> Settings:
        given = self._mapping(section, ("network",))
        optimizer = given.get("optimizer", "adamw")
        if str(optimizer).lower() not in get_args(Optimizer):
            self._note_foreign_optimizer(optimizer)
            del given["optimizer"]
        settings = self._section(Settings, given, ("network",))
        if settings.rule not in RULES:
            place = self.file.place("network", "rule")
            logger.warning(
                "%s: the rule '%s' is unknown. Only training needs it.", place, settings.rule
            )
        if settings.dataset is None:
            return settings
        try:
            return settings.model_copy(update={"dataset": canonical_name(settings.dataset)})
        except TsslError as error:
            self.unknown_dataset = str(self._refusal(("network", "dataset"), str(error)))
            return settings.model_copy(update={"dataset": None})

    def _note_foreign_optimizer(self, name: Any) -> None:
        """Only training is refused, so that a fork's config still opens its checkpoint."""
        place = self.file.place("network", "optimizer")
        if effect_of("optimizer", name, in_layer=False) is Effect.TRAINING:
            self.training_only.append(
                f"{place}: 'optimizer' is {str(name)[:60]!r}. "
                f"Write {' or '.join(get_args(Optimizer))}."
            )
        logger.warning("%s: 'optimizer' is not used.", place)

    def _layers(self, section: Any, network: Settings) -> dict[str, LayerSpec]:
        if isinstance(section, dict):
            what = f"{self.file.place('layers')}: the number of layers"
            check_limit(what, len(section), MAX_LAYERS, "Use fewer.")
            return {name: self._noting(self._layer, name, keys) for name, keys in section.items()}
        if not isinstance(section, str):
            raise self._refusal(("layers",), "give each layer a name, or write 15C5-P2-300.")
        n_class = network.n_class or describe(network.dataset or "npz").n_classes
        self.notation = None if n_class else section
        try:
            check_limit("the number of layers", section.count("-") + 2, MAX_LAYERS, "Use fewer.")
            return parse_notation(section, n_class)
        except TsslError as error:
            raise self._refusal(("layers",), str(error)) from error

    def _layer(self, name: str, section: Any) -> LayerSpec:
        keys = ("layers", name)
        given = self._mapping(section, keys)
        kind = given["type"] = str(given.get("type", "")).lower()
        if kind not in LAYER_SPECS:
            found = f"has the type '{kind}'" if kind else "has no 'type'"
            raise self._refusal(
                (*keys, "type"),
                f"layer '{name}' {found}. The types are {', '.join(LAYER_SPECS)}."
                + did_you_mean(kind, LAYER_SPECS),
            )
        # The authors' code reads these keys too; at these values they change nothing.
        neutral: dict[str, Any] = {"dilation": "1", "groups": "1"}
        if kind == "pooling":
            neutral |= {"padding": "0", "stride": given.get("kernel_size")}
            neutral |= {key: given.get(key) for key in ("threshold", "weight_scale")}
        given = {key: value for key, value in given.items() if neutral.get(key) != value}
        return self._section(LAYER_SPECS[kind], given, keys)

    def _section(self, schema: type[_SectionT], section: Any, keys: tuple[str, ...]) -> _SectionT:
        given = self._known(self._mapping(section, keys), set(schema.model_fields), keys)
        try:
            return schema.model_validate(given)
        except ValidationError as error:
            refusals = (
                self._refusal((*keys, *inner), problem + _nested_hint(schema, inner))
                for inner, problem in _problems(error)
            )
            raise TsslError("\n".join(map(str, refusals))) from error

    def _mapping(self, section: Any, keys: tuple[str, ...]) -> dict[str, Any]:
        if not isinstance(section, dict):
            raise self._refusal(keys, f"'{keys[-1]}' needs indented 'key: value' lines below it.")
        return _lower_keys(section)

    def _known(
        self, given: dict[str, Any], known: set[str], keys: tuple[str, ...]
    ) -> dict[str, Any]:
        for key in given:
            if key not in known:
                self._judge_unknown(key, given[key], known - set(given), keys)
        return {key: value for key, value in given.items() if key in known}

    def _judge_unknown(self, key: str, value: Any, unset: set[str], keys: tuple[str, ...]) -> None:
        path = (*keys, key)
        effect = effect_of(key, value, in_layer=bool(keys) and keys != ("network",))
        # A hint makes a refusal, and a fork's config with 'optimiser' must still open.
        hint = did_you_mean(key, sorted(unset - {"optimizer"}), cutoff=0.8)
        if key == "learning_rate" and "lr" in unset:
            hint = " Did you mean 'lr'?"
        if hint:
            self._note(path, f"there is no key '{key}'.{hint}")
            return
        unsupported = f"'{key}' would change the computation, and is not supported. Remove it."
        if effect is Effect.INFERENCE:
            self._note(path, unsupported)
            return
        if effect is Effect.TRAINING:
            self.training_only.append(f"{self.file.place(*path)}: {unsupported}")
        logger.warning("%s: '%s' is not used.", self.file.place(*path), key)

    def _refusal(self, keys: tuple[str, ...], problem: str) -> TsslError:
        return TsslError(f"{self.file.place(*keys)}: {problem}")


def _nested_hint(schema: type[BaseModel], keys: list[str]) -> str:
    """A suggestion for a misspelt key inside a group such as ``augment``."""
    if len(keys) != 2:
        return ""
    group, key = keys
    for option in get_args(schema.model_fields[group].annotation):
        known = getattr(option, "model_fields", None)
        if known is not None and key not in known:
            return did_you_mean(key, known)
    return ""
