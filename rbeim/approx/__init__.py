"""Reduced representations of plain arrays and functions. Snapshots are columns."""

from rbeim.approx.discrete import deim
from rbeim.approx.empirical import eim, geim
from rbeim.approx.gaps import gappy
from rbeim.approx.orthogonal import pod
from rbeim.approx.results import load
from rbeim.approx.sensors import place_sensors

__all__ = ["deim", "eim", "gappy", "geim", "load", "place_sensors", "pod"]
