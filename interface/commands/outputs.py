"""The files that `eifkit estimate` writes."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eifkit.checks import check_choice
from eifkit.commands.arguments import flag_of
from eifkit.errors import EifkitError
from eifkit.writing import replacing

PLOT_FORMATS = (".png", ".pdf", ".svg")
PANELS = ("weights", "overlap", "balance", "influential", "nuisances")


@dataclass(frozen=True)
class Outputs:
    """It refuses before the fit what would fail after it."""

    source: Path
    plot: Path | None
    diagnostics_plot: Path | None
    panel: str | None
    sensitivity_plot: Path | None
    report: Path | None
    save: Path | None

    def __post_init__(self) -> None:
        check_choice("--panel", self.panel, (None, *PANELS))
        if self.panel is not None and self.diagnostics_plot is None:
            raise EifkitError("--panel chooses what --diagnostics-plot draws, so give that too.")
        taken = {os.path.realpath(self.source): "the data file"}
        for flag, path in self._paths.items():
            endings = {"--report": (".html", ".htm"), "--save": ()}.get(flag, PLOT_FORMATS)
            if endings and path.suffix.lower() not in endings:
                raise EifkitError(
                    f"{flag} takes a name that ends in {', '.join(endings)}, not {str(path)!r}."
                )
            if not os.path.isdir(path.parent):
                raise EifkitError(f"Cannot write {path}: there is no folder {path.parent}.")
            if (other := taken.setdefault(os.path.realpath(path), flag)) != flag:
                raise EifkitError(f"{flag} names the same file as {other}. Give it another.")

    @property
    def _paths(self) -> dict[str, Path]:
        names = ("plot", "diagnostics_plot", "sensitivity_plot", "report", "save")
        return {flag_of(name): getattr(self, name) for name in names if getattr(self, name)}

    def write(
        self,
        result: Any,
        level: float,
        diagnostics: Mapping[str | None, Any],
        sensitivities: Mapping[str, Any],
        **origin: Any,
    ) -> Iterator[Path]:
        """Each file as it is written."""
        if self.save:
            result._noting(origin["notes"], origin["cautions"]).save(self.save)
            yield self.save
        if self.plot:
            yield _drawn(result.plot(level), self.plot)
        if self.diagnostics_plot:
            for found, path in _numbered(diagnostics, self.diagnostics_plot):
                yield _drawn(found.plot(self.panel), path)
        if self.sensitivity_plot:
            for found, path in _numbered(sensitivities, self.sensitivity_plot):
                yield _drawn(found.plot(), path)
        if self.report:
            result._report(self.report, None, level, sensitivities or result._sensitivities(None), **origin)
            yield self.report


def _numbered(parts: Mapping[Any, Any], path: Path) -> Iterator[tuple[Any, Path]]:
    """A file for each subgroup. They are numbered, since a level from the data may be no fit name for a file."""
    for number, part in enumerate(parts.values(), 1):
        yield part, path if len(parts) == 1 else path.with_stem(f"{path.stem}-{number}")


def _drawn(figure: Any, path: Path) -> Path:
    with replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=200)
    return path
