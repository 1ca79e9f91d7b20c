"""What a formula shows at a prompt and in a notebook."""

from __future__ import annotations


class Rendered:
    """Shows its text at a prompt and its LaTeX in a notebook."""

    def latex(self) -> str:
        """The formula and its legend, for math mode with amsmath."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"
