"""Find laws that reach every threshold, kink and exponential of some formulas."""
