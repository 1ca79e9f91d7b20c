"""Libraries that take longer to import than a small fit takes to run, and that most fits never call."""

from importlib import import_module
from typing import TYPE_CHECKING, Any


class _Deferred:
    """Stands for a module, which it imports when a name of it is first asked for."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    import networkx
    from scipy import linalg, optimize
    from scipy.spatial import distance
else:
    networkx, linalg = _Deferred("networkx"), _Deferred("scipy.linalg")
    optimize, distance = _Deferred("scipy.optimize"), _Deferred("scipy.spatial.distance")

__all__ = ["distance", "linalg", "networkx", "optimize"]
