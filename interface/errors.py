"""The refusals and warnings that every layer shares."""


class EifkitError(Exception):
    """A refusal. The message names the cause and the way out."""


class EifkitWarning(UserWarning):
    """A result was computed, but there is a stated reason to doubt it."""
