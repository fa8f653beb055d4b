"""Reduced representations of plain arrays and functions. Snapshots are columns."""

from rbeim.approx.bivariate import function_aca, function_eim
from rbeim.approx.cross import aca
from rbeim.approx.cross_forms import cluster_basis, functional_aca
from rbeim.approx.dictionaries import average_functionals, gaussian_functionals, point_functionals
from rbeim.approx.discrete import deim
from rbeim.approx.empirical import eim, geim
from rbeim.approx.gaps import gappy
from rbeim.approx.local import local_spaces
from rbeim.approx.missing import repair
from rbeim.approx.multivariate import multivariate_aca
from rbeim.approx.orthogonal import pod
from rbeim.approx.partitioned import hp_eim
from rbeim.approx.results import load
from rbeim.approx.sensitivity import anova
from rbeim.approx.sensors import place_sensors
from rbeim.approx.trivariate import trivariate_aca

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
