"""How a reduced model and the scratch of a query lie in memory."""
