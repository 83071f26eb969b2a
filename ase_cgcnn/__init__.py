"""Crystal graph convolutional networks for ASE.

The names in `__all__` are the whole public interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ase_cgcnn.version import __version__ as __version__

if TYPE_CHECKING:
    from ase_cgcnn.analysis.embed import embed as embed
    from ase_cgcnn.analysis.evaluate import evaluate as evaluate
    from ase_cgcnn.analysis.explain import Explanation as Explanation
    from ase_cgcnn.analysis.explain import explain as explain
    from ase_cgcnn.analysis.info import info as info
    from ase_cgcnn.calculator import CGCNNCalculator as CGCNNCalculator
    from ase_cgcnn.errors import CGCNNError as CGCNNError
    from ase_cgcnn.errors import CGCNNWarning as CGCNNWarning
    from ase_cgcnn.models.importer import import_checkpoint as import_checkpoint
    from ase_cgcnn.models.predict import predict as predict
    from ase_cgcnn.relaxing.relax import relax as relax
    from ase_cgcnn.screening.run import ScreenSummary as ScreenSummary
    from ase_cgcnn.screening.screen import screen as screen
    from ase_cgcnn.searching.search import search as search
    from ase_cgcnn.store.build import BuildSummary as BuildSummary
    from ase_cgcnn.store.download import download as download
    from ase_cgcnn.training.build import build as build
    from ase_cgcnn.training.train import TrainSummary as TrainSummary
    from ase_cgcnn.training.train import train as train
    from ase_cgcnn.training.tune import TuneSummary as TuneSummary
    from ase_cgcnn.training.tune import tune as tune

# Imported on first use: `cgcnn --help` must not wait for NumPy, let alone torch.
_HOMES = {
    "BuildSummary": "store.build",
    "CGCNNCalculator": "calculator",
    "CGCNNError": "errors",
    "CGCNNWarning": "errors",
    "Explanation": "analysis.explain",
    "ScreenSummary": "screening.run",
    "TrainSummary": "training.train",
    "TuneSummary": "training.tune",
    "build": "training.build",
    "download": "store.download",
    "embed": "analysis.embed",
    "evaluate": "analysis.evaluate",
    "explain": "analysis.explain",
    "import_checkpoint": "models.importer",
    "info": "analysis.info",
    "predict": "models.predict",
    "relax": "relaxing.relax",
    "screen": "screening.screen",
    "search": "searching.search",
    "train": "training.train",
    "tune": "training.tune",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ase_cgcnn' has no attribute {name!r}")
    return getattr(import_module(f"ase_cgcnn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
