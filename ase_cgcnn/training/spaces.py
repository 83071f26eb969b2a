"""The search spaces of `tune`. A setting's name is its key in a config file."""

import math
from typing import TYPE_CHECKING, Any

from ase_cgcnn.nn.atom_features import FEATURE_SETS
from ase_cgcnn.training.config import Settings

if TYPE_CHECKING:
    from optuna import Trial

SPACES = ("default", "paper")
# Tried first, so that tuning never ends below the default.
DEFAULT_POINT = {
    "model.width": 64,
    "model.layers": 4,
    "model.dropout": 0.0,
    "training.learning_rate": 0.01,
    "training.weight_decay": 0.03,
}


def suggest(trial: "Trial", space: str, by_site: bool) -> None:
    if space == "default":
        trial.suggest_categorical("model.width", [32, 64, 96, 128])
        trial.suggest_int("model.layers", 2, 5)
        trial.suggest_categorical("model.dropout", [0.0, 0.1])
        trial.suggest_float("training.learning_rate", 0.003, 0.03, log=True)
        trial.suggest_float("training.weight_decay", 0.003, 0.3, log=True)
        return
    trial.suggest_categorical("model.atom_features", list(FEATURE_SETS))
    trial.suggest_int("model.layers", 1, 5)
    trial.suggest_categorical("model.width", [10, 20, 50, 100, 200])
    if by_site:
        trial.suggest_int("model.site_layers", 1, 4)
    else:
        trial.suggest_int("model.crystal_layers", 1, 5)
    trial.suggest_categorical("training.l2_penalty", [math.exp(n) for n in (-6, -4, -2, 0)])
    trial.suggest_categorical("model.init_scale", [math.exp(n) for n in (-8, -6, -4, -2)])
    trial.suggest_float("training.learning_rate", math.exp(-8), math.exp(-3), log=True)
    trial.suggest_categorical("model.dropout", [0.0, 0.1, 0.2])


def as_settings(point: dict[str, Any]) -> Settings:
    settings: Settings = {}
    for name, value in point.items():
        table, key = name.split(".")
        settings.setdefault(table, {})[key] = value
    return settings
