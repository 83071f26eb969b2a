import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pytest
from ase import Atoms

from ase_cgcnn import CGCNNError
from ase_cgcnn.runtime.arguments import checked_arguments
from ase_cgcnn.runtime.schema import Within


@checked_arguments
def echo(
    path: str | os.PathLike[str] = "",
    *,
    names: Sequence[str] = (),
    top: Annotated[int, Within(1)] | None = None,
    minutes: float = 1.0,
    resume: bool = False,
    config: Mapping[str, Any] | None = None,
    log: Callable[[str], None] | None = None,
    crystals: Atoms | Iterable[Atoms | str] = (),
):
    return locals()


@pytest.mark.parametrize(
    "given",
    [
        {"path": Path("a")},
        {"names": "band_gap"},
        {"names": {"a": 1}.keys()},
        {"top": None, "minutes": 2, "resume": 1},
        {"config": {}, "log": print},
        {"crystals": [Atoms("H"), None]},
    ],
)
def test_fitting_arguments_pass_unchanged(given):
    assert given.items() <= echo(**given).items()


def test_numpy_scalars_become_pythons_and_an_iterator_is_not_used_up():
    seen = echo(top=np.int64(3), resume=np.True_, names=iter("ab"))
    assert (type(seen["top"]), seen["resume"], list(seen["names"])) == (int, True, ["a", "b"])


@pytest.mark.parametrize(
    ("name", "value", "wanted"),
    [
        ("path", 3, "text, or a path"),
        ("path", None, "text, or a path"),
        ("names", ["a", 2], "a list in which each is text"),
        ("names", 2, "a list"),
        ("top", "5", "a whole number"),
        ("top", True, "a whole number"),
        ("top", 0, "a whole number that is at least 1"),
        ("minutes", "1", "a number"),
        ("resume", "no", "True or False"),
        ("config", [], "a dict"),
        ("log", True, "a function"),
        ("crystals", 7, "Atoms, or a list"),
    ],
)
def test_a_wrong_type_is_our_error(name, value, wanted):
    with pytest.raises(CGCNNError, match=f"^{name} must be {wanted}"):
        echo(**{name: value})
