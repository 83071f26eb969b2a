"""Crystal graph convolutional networks for ASE.

The names in `__all__` are the whole public interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ase_cgcnn.errors import CGCNNError as CGCNNError
    from ase_cgcnn.errors import CGCNNWarning as CGCNNWarning

# Imported on first use: torch alone takes over a second.
_HOMES = {
    "CGCNNCalculator": "calculator",
    "CGCNNError": "errors",
    "CGCNNWarning": "errors",
    "build": "store.build",
    "download": "store.download",
    "evaluate": "analysis.evaluate",
    "explain": "analysis.explain",
    "import_checkpoint": "models.original",
    "info": "analysis.info",
    "predict": "models.predict",
    "screen": "screening.screen",
    "train": "training.train",
    "tune": "training.tune",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ase_cgcnn' has no attribute {name!r}")
    return getattr(import_module(f"ase_cgcnn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
