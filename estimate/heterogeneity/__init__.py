"""How an effect varies with baseline covariates: projections, effects for each row, and treatment rules."""
