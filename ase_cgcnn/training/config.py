"""The training configuration, its presets, and the TOML file that holds it."""

import json
import os
import re
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from ase_cgcnn.errors import CGCNNError, CGCNNWarning
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.io.text import decode, plain, read_bytes
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.atom_features import FEATURE_SETS
from ase_cgcnn.runtime.schema import Within, parse, unknown
from ase_cgcnn.training.augment import Augmentation

Settings = dict[str, Any]
ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | None

# What the keys that a config leaves out come to. All were found on validation data.
_LEARNING_RATES = {"muon": 0.01, "adam": 0.002, "sgd": 0.01}
_FINE_TUNING_SLOWDOWN = 4
_MUON_WEIGHT_DECAY = 0.03
_BATCH_SIZES = {3_000: 32, 400_000: 128}  # under each number of crystals
_LARGEST_BATCH_SIZE = 256
# For n crystals, epochs fall as n ** -0.4, so that a large set still gets more steps in all.
_EPOCHS_FOR_ONE_CRYSTAL = 2400
_EPOCHS_EXPONENT = -0.4
_FEWEST_EPOCHS = 10
_MOST_EPOCHS = 200
# Fine-tuning is short on a few crystals. With thousands it has more to learn, and needs more steps.
_SHORT_FINE_TUNING_EPOCHS = 20
_CRYSTALS_PER_FINE_TUNING_EPOCH = 75
_LARGEST_FINE_TUNING_BATCH = 64
_MANY_CRYSTALS = 10_000  # from here on, it has the batches of any other training
# Settings that leave the shapes of the weights as they are.
_FREE_WHEN_FINE_TUNING = ("dropout", "smallest_radius")


@dataclass(frozen=True)
class Schedule:
    """The `[training]` table. `fitted` fills in what is left open."""

    epochs: Annotated[int, Within(1)] | None = None
    crystals: Annotated[int, Within(1)] | None = None  # train on only this many; else on all
    # A crystal with n times this many distinct atoms is in one epoch out of n, which saves time.
    thin_from_atoms: Annotated[int, Within(1)] | None = None
    batch_size: Annotated[int, Within(1)] | None = None
    optimizer: Literal["muon", "adam", "sgd"] = "muon"
    learning_rate: Annotated[float, Within(0)] | None = None
    weight_decay: Annotated[float, Within(0, 10)] | None = None
    l2_penalty: Annotated[float, Within(0)] = 0.0
    loss: Literal["absolute", "squared"] = "absolute"
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    seed: Annotated[int, Within(0, 2**32)] = 0
    group_by: str | None = None  # crystals that share this stay in one part of a drawn split
    folds: Annotated[int, Within(2, 100)] | None = None  # of a cross-validation

    def fitted(self, crystals: int, fine_tuning: bool) -> "Schedule":
        """For this many training crystals."""
        epochs = round(_EPOCHS_FOR_ONE_CRYSTAL * crystals**_EPOCHS_EXPONENT)
        epochs = min(max(epochs, _FEWEST_EPOCHS), _MOST_EPOCHS)
        batch_sizes = (size for bound, size in _BATCH_SIZES.items() if crystals < bound)
        batch_size = next(batch_sizes, _LARGEST_BATCH_SIZE)
        rate = _LEARNING_RATES[self.optimizer]
        if fine_tuning:
            rate /= _FINE_TUNING_SLOWDOWN
            enough = max(_SHORT_FINE_TUNING_EPOCHS, crystals // _CRYSTALS_PER_FINE_TUNING_EPOCH)
            epochs = min(epochs, enough)
        if fine_tuning and crystals < _MANY_CRYSTALS:
            batch_size = min(batch_size, _LARGEST_FINE_TUNING_BATCH)
        decay = _MUON_WEIGHT_DECAY if self.optimizer == "muon" else 0.0
        return replace(
            self,
            epochs=self.epochs or epochs,
            batch_size=self.batch_size or batch_size,
            learning_rate=rate if self.learning_rate is None else self.learning_rate,
            weight_decay=decay if self.weight_decay is None else self.weight_decay,
        )


@dataclass(frozen=True)
class Config:
    """A config file, checked. docs/examples/config.toml describes each key."""

    targets: list[str] = field(default_factory=list)
    classify: list[str] = field(default_factory=list)  # numeric labels that are really classes
    positive: list[str] = field(default_factory=list)  # labels that are never below 0
    logarithmic: list[str] = field(default_factory=list)  # learned and scored as their log10
    weights: dict[str, Annotated[float, Within(0)]] = field(default_factory=dict)  # in the loss
    graph: GraphSettings = field(default_factory=GraphSettings)
    model: Architecture = field(default_factory=Architecture)
    training: Schedule = field(default_factory=Schedule)
    augment: Augmentation = field(default_factory=Augmentation)


def _paper(**model: Any) -> Settings:
    return {
        "graph": {"kind": "nearest"},
        "model": {"bond_features": "one-hot", "embedding": False, "angles": False, **model},
        "training": {"optimizer": "adam", "loss": "squared"},
    }


PRESETS: dict[str, Settings] = {
    "default": {},
    "paper-simple": _paper(convolution="simple", pooling="softmax", layers=3, crystal_layers=2),
    "paper-gated": _paper(convolution="gated", pooling="mean", layers=3, crystal_layers=2),
}


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Settings:
    """`base` with the changes, table by table."""
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both_tables else value
    return result


def read_settings(source: ConfigSource) -> Settings:
    """What a preset's name, a TOML file or a mapping sets, checked, with its preset filled in."""
    if source is None or isinstance(source, Mapping):
        return _checked(dict(source or {}))
    if isinstance(source, str) and source in PRESETS:
        return _checked({"preset": source})
    path = Path(source)
    try:
        text = decode(read_bytes(path))
        try:
            settings = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            settings = tomllib.loads(plain(text))
        settings = _checked(settings)
    except OSError as error:
        raise CGCNNError(
            f"{path}: cannot be read ({error.strerror}). Give a TOML file, or one of the presets: "
            f"{', '.join(PRESETS)}."
        ) from error
    except CGCNNError as error:
        raise CGCNNError(f"{path}: {error}") from None
    except (ValueError, EOFError, RecursionError) as error:
        raise CGCNNError(f"{path}: is not valid TOML: {error}. Correct that line.") from error
    features = settings.get("model", {}).get("atom_features")
    if features and features not in FEATURE_SETS:
        settings["model"]["atom_features"] = str(path.parent / features)
    return settings


def _checked(settings: Settings) -> Settings:
    preset = settings.pop("preset", "default")
    if not isinstance(preset, str) or preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    settings = merged(PRESETS[preset], settings)
    model = parse(Config, settings).model
    if model.convolution == "original" and model.bond_features != "gaussian":
        raise CGCNNError('the original convolution needs bond_features = "gaussian".')
    return settings


def to_toml(settings: Mapping[str, Any]) -> str:
    def lines(table: Mapping[str, Any]) -> list[str]:
        # JSON's spelling of these plain values is also TOML's.
        return [
            f"{_toml_key(key)} = {json.dumps(value, ensure_ascii=False)}"
            for key, value in table.items()
            if value is not None and not isinstance(value, Mapping)
        ]

    sections = [lines(settings)]
    for name, table in settings.items():
        if isinstance(table, Mapping) and lines(table):
            sections.append([f"[{name}]", *lines(table)])
    return "\n\n".join("\n".join(section) for section in sections if section) + "\n"


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key)


def with_choices(settings: Settings, targets: Sequence[str], **schedule: Any) -> Settings:
    """The settings, overruled by the targets and by those keys of `[training]` that are given."""
    choices: Settings = {"training": {k: v for k, v in schedule.items() if v is not None}}
    if targets:
        choices["targets"] = list(targets)
    return merged(settings, choices)


def configure(settings: Settings, base: Spec | None) -> Config:
    """The whole config. When fine-tuning `base`, its graph and architecture hold."""
    if base is None:
        return _without_absent_angles(parse(Config, settings), settings)
    inherited = {"graph": asdict(base.graph), "model": asdict(base.architecture)}
    for table, fixed in inherited.items():
        for key, value in settings.get(table, {}).items():
            if key not in _FREE_WHEN_FINE_TUNING and value != fixed[key]:
                raise CGCNNError(
                    f"the config sets {table}.{key} to {value!r}, but the model to start from has "
                    f"{fixed[key]!r}. Remove that setting, or train without --from."
                )
    return parse(Config, merged(inherited, settings))


def _without_absent_angles(config: Config, settings: Settings) -> Config:
    if config.graph.kind == "smooth":
        return config
    if settings.get("model", {}).get("angles"):
        warnings.warn(
            f"the config sets model.angles, but a {config.graph.kind} graph has no angles, so it "
            'is turned off. To have them, set graph.kind = "smooth".',
            CGCNNWarning,
            stacklevel=2,
        )
    return replace(config, model=replace(config.model, angles=False))
