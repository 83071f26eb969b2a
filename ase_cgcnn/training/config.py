"""The training configuration, its presets, and the TOML file that holds it."""

import json
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.io.text import decode, plain, read_bytes
from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.atom_features import FEATURE_SETS
from ase_cgcnn.runtime.schema import Within, parse, unknown
from ase_cgcnn.training.augment import Augmentation

Settings = dict[str, Any]
ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | None


@dataclass(frozen=True)
class Schedule:
    """What is None is fitted to the size of the data."""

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

    def fitted(self, crystals: int, fine_tuning: bool) -> "Schedule":
        batch = 32 if crystals < 3_000 else 128 if crystals < 400_000 else 256
        rate = {"muon": 0.01, "adam": 0.002, "sgd": 0.01}[self.optimizer] / (
            4 if fine_tuning else 1
        )
        decay = 0.03 if self.optimizer == "muon" else 0.0
        return replace(
            self,
            epochs=self.epochs or min(max(round(2400 / crystals**0.4), 10), 200),
            batch_size=self.batch_size or batch,
            learning_rate=rate if self.learning_rate is None else self.learning_rate,
            weight_decay=decay if self.weight_decay is None else self.weight_decay,
        )


@dataclass(frozen=True)
class Config:
    targets: list[str] = field(default_factory=list)
    classify: list[str] = field(default_factory=list)  # numeric labels that are really classes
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
        return [
            f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else json.dumps(key)} = "
            + json.dumps(value, ensure_ascii=False)
            for key, value in table.items()
            if value is not None and not isinstance(value, Mapping)
        ]

    tables = [[f"[{k}]", *lines(v)] for k, v in settings.items() if isinstance(v, Mapping) and v]
    return "\n\n".join("\n".join(part) for part in [lines(settings), *tables] if part) + "\n"


def with_choices(
    settings: Settings, targets: Sequence[str], epochs: int | None, seed: int | None
) -> Settings:
    """The settings, overruled by those arguments that are given."""
    chosen = {
        key: value for key, value in (("epochs", epochs), ("seed", seed)) if value is not None
    }
    names = [targets] if isinstance(targets, str) else list(targets)
    return merged(settings, {"training": chosen} | ({"targets": names} if names else {}))
