"""Results on disk, in a versioned format that runs no code when it is read."""
