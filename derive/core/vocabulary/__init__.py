"""What formulas may hold besides arithmetic, means and densities: columns, kinks and copies."""
