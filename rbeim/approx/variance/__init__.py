"""The ANOVA expansion and Sobol indices."""
