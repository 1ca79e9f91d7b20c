"""From a causal graph and a question to an estimand, or to the reason why there is none."""

from eifkit.derive.identification.efficiency.ordinary import with_ordinary
from eifkit.derive.identification.efficiency.restricting import assuming
from eifkit.derive.identification.graph import Graph
from eifkit.derive.identification.identified import identify
from eifkit.derive.identification.query import NotIdentified

__all__ = ["Graph", "NotIdentified", "assuming", "identify", "with_ordinary"]
