"""Compiled code on disk. It takes the place of numba's own cache, so numba's version is bounded.

That cache has an index beside numbered files. Two machines that share a home folder can leave the
index pointing at code for the wrong processor, a file that was cut short stops every later run,
and loading anything takes half a second. Here each file stands alone: its name says what it is
for, and a checksum guards it.
"""

import hashlib
import inspect
import logging
import multiprocessing
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.outputs import replacing

_CHECKSUM_BYTES = 32


class CodeCache(NullCache):
    """The cache of one function, as numba's dispatcher calls it. A bad file counts as none."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        self._function = function
        self._allocates = allocates

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for path in self._paths(sig, target_context):
            if code := _read(path):
                if self._allocates:
                    target_context.refresh()  # loads numba's run-time library
                return CompileResult._rebuild(target_context, *pickle.loads(code))
        _say_once("Compiling for this processor. It takes several seconds.")
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # the code holds an address in this process
            return
        code = dumps(cres._reduce())
        for path in self._paths(sig, cres.target_context):
            with suppress(OSError, CGCNNError):
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as draft:
                    draft.write_bytes(hashlib.sha256(code).digest() + code)
                return
        _say_once(
            "The compiled code cannot be saved, so every run compiles again. Set NUMBA_CACHE_DIR "
            "to a folder that you may write to."
        )

    def _paths(self, signature: Any, target_context: Any) -> list[Path]:
        """Where the code for these argument types and this processor may be, best first."""
        made_for = (
            signature,
            target_context.codegen().magic_tuple(),
            (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__),
            numba.config.BOUNDSCHECK,  # type: ignore[attr-defined]
            _source(self._function.__module__),
        )
        digest = hashlib.sha256(repr(made_for).encode()).hexdigest()[:24]
        file = Path(inspect.getfile(self._function))
        name = f"{file.stem}.{self._function.__name__}.{digest}.nbc"
        return [folder / name for folder in _folders(file)]


def _folders(source_file: Path) -> list[Path]:
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return [Path(chosen) / "ase-cgcnn"]
    folders = [source_file.parent / "__pycache__"]
    with suppress(RuntimeError):  # there is no home folder
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folders.append(Path(user_cache) / "ase-cgcnn")
    return folders


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    code = content[_CHECKSUM_BYTES:]
    return code if content[:_CHECKSUM_BYTES] == hashlib.sha256(code).digest() else None


def _source(module_name: str) -> list[object]:
    """All that can be compiled in: a module's text and constants, and those of what it calls."""
    module = sys.modules[module_name]
    parts: list[object] = [hashlib.sha256(Path(inspect.getfile(module)).read_bytes()).digest()]
    imported = set()
    for name, value in vars(module).items():
        is_record = isinstance(value, type) and issubclass(value, tuple)
        if isinstance(value, int | float):
            parts.append((name, value))
        elif isinstance(value, np.ndarray) and value.dtype != object:
            parts.append((name, hashlib.sha256(value.tobytes()).digest()))
        elif is_record or type(value).__module__.startswith("numba."):
            imported.add(value.__module__)
    ours = sorted(name for name in imported - {module_name} if name.startswith("ase_cgcnn."))
    return parts + [_source(name) for name in ours]


@cache
def _say_once(text: str) -> None:
    if multiprocessing.parent_process() is None:
        logging.getLogger(__name__).info(text)
