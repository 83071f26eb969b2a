"""What a file's operators, Hall symbol, space group name and number can mean together."""

import re
from dataclasses import dataclass
from functools import lru_cache

import gemmi
import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats import operators
from ase_cgcnn.io.formats.fields import is_count

LISTED = "the listed operators"

# How ICSD ends a name: S and Z are origins 1 and 2. The cell shows better than H or R whether the
# axes are hexagonal or rhombohedral.
_ICSD_CHOICES = {"S": "1", "Z": "2", "H": "", "R": "", "HR": ""}
_LONGEST_NAME = 100  # characters, with a remark on the setting


@dataclass(frozen=True, slots=True)
class GroupNames:
    """The space group as a file names it. What it does not give is empty."""

    hall: str = ""
    name: str = ""  # Hermann-Mauguin
    number: str = ""


@dataclass(frozen=True, slots=True)
class Setting:
    """One way to read a file's symmetry."""

    name: str
    operators: np.ndarray  # (n, 3, 4)
    warning: str = ""  # for a crystal that is read this way


_LISTED_P1 = Setting(LISTED, operators.IDENTITY)


def possible_settings(
    listed: np.ndarray | None, names: GroupNames, cell: np.ndarray
) -> list[Setting]:
    """The settings to choose from, at least one. `listed` are the file's operators, if any."""
    named = _named_settings(names)
    if listed is not None and len(listed) == 1 and all(len(s.operators) == 1 for s in named):
        return [_LISTED_P1]
    if listed is not None:
        return _with_operators(listed, named, cell)
    stated = names.hall or names.name or names.number
    if not stated:
        return [Setting("P1", operators.IDENTITY, "no symmetry is given: read as P1")]
    fitting = _fitting(named, cell)
    if not fitting:
        raise CGCNNError(
            f"the space group {stated[:40]!r} is unknown or does not fit the cell. "
            "Correct it, or list the symmetry operators."
        )
    if len(fitting[0].operators) == 1 and names.number not in ("", "1"):
        by_number = _named_settings(GroupNames(number=names.number))
        return _with_operators(operators.IDENTITY, by_number, cell)
    return fitting


def _fitting(settings: tuple[Setting, ...], cell: np.ndarray) -> list[Setting]:
    return [setting for setting in settings if operators.fits_cell(setting.operators, cell)]


def _with_operators(
    listed: np.ndarray, named: tuple[Setting, ...], cell: np.ndarray
) -> list[Setting]:
    is_group = operators.is_group(listed)
    if is_group and operators.fits_cell(listed, cell):
        larger = tuple(setting for setting in named if len(setting.operators) > len(listed))
        return [Setting(LISTED, listed), *_completions(listed, _fitting(larger, cell))]

    fault = "do not fit its cell" if is_group else "are not a group"
    if fitting := _fitting(named, cell):
        own = operators.as_set(listed)
        shared = [len(own & operators.as_set(setting.operators)) for setting in fitting]
        if max(shared) > len(listed) / 2:  # the same setting, with a slip or two
            warning = f"its symmetry operators {fault}: those of its space group were used"
            return [
                Setting(setting.name, setting.operators, warning)
                for setting, count in zip(fitting, shared, strict=True)
                if count == max(shared)
            ]
    if is_group:
        return [Setting(LISTED, listed, f"its symmetry operators {fault}")]
    completed = operators.completed(listed)
    if completed is None or not operators.fits_cell(completed, cell):
        raise CGCNNError(
            "its symmetry operators are not a group: one is missing or mistyped. Correct them, "
            "or give only the space group's name."
        )
    return [Setting(LISTED, completed, f"its symmetry operators {fault}, and were completed")]


def _completions(listed: np.ndarray, larger: list[Setting]) -> list[Setting]:
    """Some files list too few operators for the group that they name."""
    if not larger:
        return []
    own = operators.as_set(listed)
    containing = [setting for setting in larger if own <= operators.as_set(setting.operators)]
    shifts = operators.pure_shifts(larger[0].operators)
    if containing or len(shifts) <= len(operators.pure_shifts(listed)):
        return containing
    # An origin that no table has, with the centring left out.
    return [Setting(larger[0].name, operators.products(shifts, listed))]


@lru_cache(maxsize=512)
def _named_settings(names: GroupNames) -> tuple[Setting, ...]:
    """From the most exact of the names that can be read, the standard setting first."""
    if names.hall:
        try:
            return (Setting(names.hall, _operators_of(gemmi.symops_from_hall(names.hall))),)
        except (RuntimeError, ValueError, TypeError):
            pass
    groups = _by_name(names.name) if 0 < len(names.name) <= _LONGEST_NAME else []
    warning = ""
    if not groups and is_count(names.number):
        groups = _by_number(int(names.number))
        if names.name:
            warning = f"the space group {names.name[:40]!r} is unknown: its number was used"
    return tuple(
        Setting(group.xhm(), _operators_of(group.operations()), warning) for group in groups
    )


def _operators_of(group: gemmi.GroupOps) -> np.ndarray:
    return operators.from_triplets(tuple(operator.triplet() for operator in group))


def _by_number(number: int) -> list[gemmi.SpaceGroup]:
    return [group for group in gemmi.spacegroup_table_itb() if group.number == number]


def _by_name(name: str) -> list[gemmi.SpaceGroup]:
    symbol, _, choice = _plain_name(name).partition(":")
    named = _find(symbol.strip())
    if named is None:
        return []
    settings = _by_number(named.number)
    groups = [group for group in settings if group.hm == named.hm] or [named]
    if named.crystal_system_str() == "monoclinic" and symbol.split().count("1") != 2:
        # A short name leaves the unique axis to the cell.
        groups += [
            group
            for group in settings
            if group.hm != named.hm and _without_ones(group) == _without_ones(named)
        ]
    origin = choice.strip()
    return [group for group in groups if origin.isdigit() and group.ext == origin] or groups


def _plain_name(name: str) -> str:
    """Without typesetting and remarks, and with any choice of origin after a colon."""
    text = re.sub(r"(?i)\s*[:({\[]?\s*\b(rhombohedral|hexagonal)\b.*", "", name)
    text = re.sub(r"(?i)\s*\((no\.?|#)\s*\d+\)", "", text)
    text = re.sub(r"[_{}$~]|</?sub>|\((?=\d\))|(?<=\(\d)\)", "", text).strip()
    text = re.sub(r"(?i)\s*\(?origin (?:choice )?(\d)\)?", r":\1", text)
    return re.sub(r"\s+(HR|[SZHR])$", lambda end: f":{_ICSD_CHOICES[end[1]]}", text)


def _find(symbol: str) -> gemmi.SpaceGroup | None:
    symbol = symbol.capitalize()
    with_bar = re.sub(r"(?<=[mnad])\s*3", " -3", symbol)  # Fd-3m was Fd3m before 1983
    main_axis_only = re.sub(r"(?<= )21?/(?=[a-z])", "", with_bar)  # from P 63/m 2/m 2/c
    planes_only = re.sub(r"\d+/(?=[a-z])", "", with_bar)  # from P 21/n 21/m 21/a
    for spelling in (symbol, with_bar, main_axis_only, planes_only):
        try:
            group = gemmi.find_spacegroup_by_name(spelling)
        except (RuntimeError, ValueError, TypeError):
            continue
        if group is not None and spelling.strip("0 "):  # gemmi takes the number 0 for P1
            return group
    return None


def _without_ones(group: gemmi.SpaceGroup) -> list[str]:
    return [part for part in group.hm.split() if part != "1"]
