"""The settings that a space group's Hall symbol, name or number can mean."""

import re
from functools import lru_cache

import gemmi
import numpy as np

from ase_cgcnn.io.formats.symmetry import operators

Setting = tuple[str, np.ndarray]  # its name and its operators


@lru_cache(maxsize=512)
def settings(hall: str, name: str, number: str) -> tuple[Setting, ...]:
    """From the most exact of the three that can be read, the standard setting first."""
    if hall:
        try:
            return ((hall, _operators(gemmi.symops_from_hall(hall))),)
        except (RuntimeError, ValueError):
            pass
    groups = _by_name(name) if name else []
    if not groups and number.isdigit():
        groups = [group for group in gemmi.spacegroup_table_itb() if group.number == int(number)]
    return tuple((group.xhm(), _operators(group.operations())) for group in groups)


def _operators(group: gemmi.GroupOps) -> np.ndarray:
    return operators(tuple(operator.triplet() for operator in group))


def _by_name(name: str) -> list[gemmi.SpaceGroup]:
    text = re.sub(r"[_{}$~]|\((?=\d\))|(?<=\(\d)\)", "", name).strip()
    text = re.sub(r"\s*\(?origin (?:choice )?(\d)\)?", r":\1", text, flags=re.IGNORECASE)
    # ICSD ends a name with S or Z for origin 1 or 2, and with H or R for the axes.
    text = re.sub(r"\s+([SZHR])$", lambda end: ":" + end[1].translate({83: "1", 90: "2"}), text)
    base, _, choice = (part.strip() for part in text.partition(":"))
    without_bar = re.sub(r"(?<=[mnad])\s*3", " -3", base)  # as Fd3m was written before 1983
    short = re.sub(r"\d+/(?=[a-z])", "", without_bar)  # from a full symbol, P 21/n 21/m 21/a
    keep_axis = re.sub(r"(?<= )21?/(?=[a-z])", "", without_bar)  # P 63/m 2/m 2/c
    for spelling in (base, without_bar, keep_axis, short):
        try:
            named = gemmi.find_spacegroup_by_name(spelling)
        except (RuntimeError, ValueError):
            continue
        if named is not None:
            break
    else:
        return []
    family = [group for group in gemmi.spacegroup_table_itb() if group.number == named.number]
    groups = [group for group in family if group.hm == named.hm] or [named]
    if named.crystal_system_str() == "monoclinic" and base.split().count("1") != 2:
        # A short name leaves the unique axis to the cell.
        groups += [
            group
            for group in family
            if group.hm != named.hm and _without_ones(group) == _without_ones(named)
        ]
    return [group for group in groups if choice and group.ext == choice.upper()] or groups


def _without_ones(group: gemmi.SpaceGroup) -> list[str]:
    return [part for part in group.hm.split() if part != "1"]
