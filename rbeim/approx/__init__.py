"""Reduced representations of plain arrays and functions. Snapshots are columns."""

from rbeim.approx.adaptive_cross.bivariate import function_aca, function_eim
from rbeim.approx.adaptive_cross.cross import aca
from rbeim.approx.adaptive_cross.cross_forms import cluster_basis, functional_aca
from rbeim.approx.adaptive_cross.multivariate import multivariate_aca
from rbeim.approx.adaptive_cross.trivariate import trivariate_aca
from rbeim.approx.common.results import load
from rbeim.approx.interpolation.dictionaries import (
    average_functionals,
    gaussian_functionals,
    point_functionals,
)
from rbeim.approx.interpolation.discrete import deim
from rbeim.approx.interpolation.empirical import eim, geim
from rbeim.approx.interpolation.partitioned import hp_eim
from rbeim.approx.local import local_spaces
from rbeim.approx.orthogonal import pod
from rbeim.approx.recovery.gaps import gappy
from rbeim.approx.recovery.missing import repair
from rbeim.approx.recovery.sensors import place_sensors
from rbeim.approx.variance.sensitivity import anova

__all__ = [
    "aca",
    "anova",
    "average_functionals",
    "cluster_basis",
    "deim",
    "eim",
    "function_aca",
    "function_eim",
    "functional_aca",
    "gappy",
    "gaussian_functionals",
    "geim",
    "hp_eim",
    "load",
    "local_spaces",
    "multivariate_aca",
    "place_sensors",
    "pod",
    "point_functionals",
    "repair",
    "trivariate_aca",
]
