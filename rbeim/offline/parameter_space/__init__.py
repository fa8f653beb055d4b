"""Training sets, hp-partitioning and ANOVA screening."""
