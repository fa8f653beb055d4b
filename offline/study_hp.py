"""What hp-partitioning costs offline and gains online, for a source that moves."""

from studies import gallery, heading, study

heading()
builds = {"one cell": {}, "hp=60": {"hp": 60}, "hp=30": {"hp": 30}}
study("moving_source", gallery("moving_source"), builds, checks=500)
