"""The subcommands of `eifkit`."""
