"""Machine code on disk, in the folder where numba would keep it.

numba's own cache has an index beside numbered files. Two machines that share a home folder can
leave the index pointing at code for the wrong processor, and a file that was cut short stops every
later run. Here each file stands alone: its name says what it is for, and a checksum guards it.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.outputs import replacing

_DIGEST_BYTES = 32


class CodeCache(NullCache):
    """The cache of one function, as numba's dispatcher uses it. No fault in it stops a run."""

    def __init__(
        self, function: Callable[..., Any], needs_runtime: bool, on_miss: Callable[[], None]
    ) -> None:
        self._function = function
        self._needs_runtime = needs_runtime
        self._on_miss = on_miss
        self._format: Any = None
        with suppress(RuntimeError):  # no folder can be written
            self._format = CompileResultCacheImpl(function)

    @property
    def can_save(self) -> bool:
        return self._format is not None

    def has_code(self) -> bool:
        """Whether there is any for this source and processor."""
        return self.can_save and any(map(self._read, self._folder.glob(f"{self._stem}.*.nbc")))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        code = self._read(self._path(sig)) if self.can_save else None
        if code is None:
            self._on_miss()
            return None
        if self._needs_runtime:
            target_context.refresh()  # imports most of numba and some of SciPy
        return self._format.rebuild(target_context, pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not self.can_save or not self._format.check_cachable(cres):
            return
        code = dumps(self._format.reduce(cres))
        with suppress(OSError, CGCNNError), replacing(self._path(sig)) as draft:
            draft.write_bytes(self._checksum(code) + code)

    def _read(self, path: Path) -> bytes | None:
        try:
            content = path.read_bytes()
        except OSError:
            return None
        code = content[_DIGEST_BYTES:]
        return code if content[:_DIGEST_BYTES] == self._checksum(code) else None

    def _checksum(self, code: bytes) -> bytes:
        """It covers the source too, so code that is out of date looks damaged and is replaced."""
        return hashlib.sha256(self._source + code).digest()

    def _path(self, signature: Any) -> Path:
        return self._folder / f"{self._stem}.{_short_hash(signature)}.nbc"

    @property
    def _folder(self) -> Path:
        return Path(self._format.locator.get_cache_path())

    @property
    def _stem(self) -> str:
        module = self._function.__module__.rpartition(".")[2]
        return f"{module}.{self._function.__name__}.{_machine()}"

    @cached_property
    def _source(self) -> bytes:
        """All that can be compiled in: its file, the files that it imports from, and constants."""
        names = self._function.__globals__
        homes = {str(getattr(value, "__module__", "")) for value in names.values()}
        modules = {home for home in homes if home.startswith("ase_cgcnn.")}
        files = [sys.modules[home].__file__ for home in modules | {self._function.__module__}]
        constants = {name: value for name, value in names.items() if isinstance(value, int | float)}
        texts = sorted(Path(file).read_bytes() for file in files if file)
        return hashlib.sha256(b"".join(texts) + repr(constants).encode()).digest()


@cache
def _machine() -> str:
    processor = cpu_target.target_context.codegen().magic_tuple()
    versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
    checks_bounds = numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
    return _short_hash((processor, versions, checks_bounds))


def _short_hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
