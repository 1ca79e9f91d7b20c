"""How far an unmeasured confounder could move a result."""
