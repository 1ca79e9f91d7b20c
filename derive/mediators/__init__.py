"""The graph among many mediators, known up to a class of DAGs."""
