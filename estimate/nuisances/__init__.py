"""Which model serves which node, and on which rows."""
