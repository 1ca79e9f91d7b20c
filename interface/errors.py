"""The refusals and warnings that every layer shares."""


class EifkitError(Exception):
    """A refusal. The message names the cause and the way out.

    >>> import eifkit as ek
    >>> try:
    ...     ek.catalog.ate("a", "y", contrast=(1, 1))
    ... except ek.EifkitError as error:
    ...     print(error)
    The contrast (1, 1) compares a level with itself.
    """


class EifkitWarning(UserWarning):
    """A result was computed, but there is a stated reason to doubt it.

    >>> import eifkit as ek, pandas as pd, warnings
    >>> small = pd.DataFrame({"y": [1.0, 2, 4, 8]})
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = ek.fit(ek.E(ek.Variable("y")), small, folds=1)
    >>> caught[0].category is ek.EifkitWarning
    True
    """
