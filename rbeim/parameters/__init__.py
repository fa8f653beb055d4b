"""Parameter ranges, boxes to sample from, and the partition tree."""

from rbeim.parameters.box import Box
from rbeim.parameters.partition import Partition
from rbeim.parameters.space import Range, Space

__all__ = ["Box", "Partition", "Range", "Space"]
