"""Which variable of a NetCDF file is the field, and which of its axes counts the snapshots."""

import re
import warnings
from collections.abc import Mapping

from rbeim.errors import RbeimWarning
from rbeim.formats.netcdf import Variable

_COUNTS_STEPS = re.compile(
    r"(?i)t|nt|(.*_)?n?times?(_.*|\d*|step)|(.*_)?(steps?|snapshots?|samples?|frames?)"
)
_NAMES_OTHERS = ("bounds", "climatology", "coordinates", "ancillary_variables", "cell_measures")


def describing(variables: Mapping[str, Variable]) -> set[str]:
    """The variables that others name as their coordinates, bounds or weights."""
    return {
        name
        for each in variables.values()
        for key in _NAMES_OTHERS
        for name in each.text(key).split()
    }


def _is_time(dimension: str, variables: Mapping[str, Variable]) -> bool:
    """By the conventions of CF, for the variable that has the dimension's name."""
    own = variables.get(dimension)
    return own is not None and (own.text("axis") == "T" or " since " in own.text("units"))


def snapshot_axis(key: str, variables: Mapping[str, Variable], rows: bool | None, name: str) -> int:
    """The time, wherever it stands, unless `rows` says that it is the first axis or the last."""
    dimensions = variables[key].dimensions
    stated = 0 if rows else len(dimensions) - 1
    if not any(dimensions):
        return stated
    tests = [
        [_is_time(each, variables) for each in dimensions],
        [bool(_COUNTS_STEPS.fullmatch(each)) for each in dimensions],
        list(variables[key].unlimited),
    ]
    found = next((test.index(True) for test in tests if sum(test) == 1), None)
    if rows is None and found is not None:
        return found
    if len(dimensions) > 1 and (rows is None or found not in (None, stated)):
        message = (
            f"{name}: took a snapshot of {key} for each {dimensions[stated]}, among its "
            f"dimensions ({', '.join(dimensions)}); --snapshots rows takes the first, and columns "
            "the last"
        )
        warnings.warn(message, RbeimWarning, stacklevel=2)
    return stated
