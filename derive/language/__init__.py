"""The language in which a user states an estimand."""

from eifkit.derive.language.constants import constant, plain
from eifkit.derive.language.constructors import E, P, indicator, inverse
from eifkit.derive.language.expression import Expression, applied, as_estimand, lift
from eifkit.derive.language.variables import Variable

__all__ = [
    "E",
    "Expression",
    "P",
    "Variable",
    "applied",
    "as_estimand",
    "constant",
    "indicator",
    "inverse",
    "lift",
    "plain",
]
