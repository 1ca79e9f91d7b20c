"""A stored result is a zip of `result.json` and of NumPy arrays. Nothing in it is pickled or evaluated."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from eifkit.errors import EifkitError
from eifkit.estimate.findings import Finding
from eifkit.estimate.inference import scales
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.reports.answers import Unavailable
from eifkit.estimate.reports.diagnostics import TABLES, Diagnostics
from eifkit.estimate.reports.estimated import Estimated, Record
from eifkit.estimate.reports.layouts import Curves, EstimateLayout
from eifkit.estimate.reports.overlap import Spread
from eifkit.estimate.reports.stored import values
from eifkit.estimate.reports.stored.versions import versions
from eifkit.estimate.reports.summaries.accounts import Account
from eifkit.estimate.reports.time_curves import TimeCurves
from eifkit.writing import as_path, replacing

FORMAT = "eifkit result"
#: Raised when a field is removed or changes its meaning, and not when one is added.
FORMAT_VERSION = 1
ARRAYS = ("values", "covariance", "influence", "draws", "plain_draws", "pivots", "degrees")
_NEED_A_FIT = (
    "laws",
    "nuisances",
    "predictions",
    "report",
    "sampling",
    "sensitivity",
    "stability",
    "to_arviz",
    "weights",
)
_DOCUMENT = "result.json"
_SCALES = {scale.name: scale for scale in vars(scales).values() if isinstance(scale, scales.Scale)}


class StoredResult(Estimated):
    """A result that `load` has read. It has the numbers of the one that was saved, and not its data or models."""

    def __init__(
        self,
        record: Record,
        layout: EstimateLayout,
        account: Account,
        diagnostics: Diagnostics | str,
        parts: Mapping[Any, StoredResult],
        versions: dict[str, str],
    ) -> None:
        super().__init__(record, parts)
        self._layout, self._account, self._diagnostics = layout, account, diagnostics
        #: The versions of Python and of the packages that made it.
        self.versions = versions

    def diagnostics(self) -> Diagnostics:
        """The diagnostics of the result that was saved."""
        if isinstance(self._diagnostics, str):
            raise Unavailable(self._diagnostics)
        return self._diagnostics

    def save(self, path: Any) -> None:
        """Write it again, with the versions that made it."""
        save(self, path, self.versions)

    def __getattr__(self, name: str) -> Any:
        if name in _NEED_A_FIT:
            raise Unavailable(f"A stored result keeps no data or models, which {name} needs. Fit it again.")
        if hasattr(type(self), name):
            # A property that refused lands here too, and its reason must not be lost.
            return object.__getattribute__(self, name)
        raise AttributeError(f"A stored result has no attribute {name!r}")


def save(result: Estimated, path: Any, made_by: dict[str, str] | None = None) -> None:
    writer = _Writer({})
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": made_by or versions(),
        "result": writer.result(result),
    }
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        # An entry with no date keeps the bytes the same for the same result.
        archive.writestr(
            zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False), zipfile.ZIP_DEFLATED
        )
        for name, array in writer.arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def load(path: Any) -> StoredResult:
    """Read a result that `result.save` wrote. No code in the file is run.

    Args:
        path: The file.

    Returns:
        A result with the estimates, covariance, intervals, influence, draws, folds, notes, summary, diagnostics,
        plot and parts of the one that was saved, and the `versions` that made it. It has no data or models.

    Example:
        >>> import eifkit as ek, pandas as pd, pathlib, tempfile
        >>> frame = pd.DataFrame({"a": [0, 1] * 50, "y": range(100)})
        >>> result = ek.fit(ek.catalog.ate("a", "y"), frame, folds=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(pathlib.Path(folder, "effect.eifkit"))
        ...     stored = ek.load(pathlib.Path(folder, "effect.eifkit"))
        >>> stored.conf_int() == result.conf_int()
        True
    """
    path = as_path(path)
    foreign = EifkitError(f"{path} is not a result that result.save wrote, or it is cut short.")
    try:
        archive = zipfile.ZipFile(path)
    except OSError as error:
        raise EifkitError(f"Cannot read {path}: {error.strerror}.") from None
    except zipfile.BadZipFile:
        raise foreign from None
    # A damaged file can fail anywhere, with an error of any type.
    try:
        with archive:
            document = json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else {}
            if document.get("format") != FORMAT:
                raise foreign
            if document["format_version"] != FORMAT_VERSION:
                raise EifkitError(
                    f"{path} has format {document['format_version']}, and this eifkit reads format {FORMAT_VERSION}. "
                    f"Upgrade eifkit to {document.get('versions', {}).get('eifkit', 'a later version')}."
                )
            return _Reader(archive, document["versions"]).result(document["result"])
    except EifkitError:
        raise
    except Exception as error:
        raise EifkitError(
            f"{path} is damaged ({type(error).__name__}: {error}). Save the result again."
        ) from None


@dataclass(frozen=True)
class _Writer:
    arrays: dict[str, np.ndarray]

    def array(self, array: Any) -> str | None:
        if array is None:
            return None
        name = f"arrays/{len(self.arrays)}.npy"
        self.arrays[name] = np.asarray(array)
        return name

    def result(self, result: Estimated) -> dict[str, Any]:
        record, account, inference = result._record, result._account, result._record.inference
        return {
            "method": record.method,
            "labels": values.encoded_index(record.labels),
            "is_scalar": record.is_scalar,
            "rows": values.encoded_index(record.rows),
            "size": record.size,
            "folds": self.array(record.folds),
            "variance": inference.kind,
            "scales": [scale.name for scale in inference.scales],
            "arrays": {name: self.array(getattr(inference, name)) for name in ARRAYS},
            "findings": [{"text": f.text, "is_caution": f.is_caution} for f in record.findings],
            "conditioning": values.encoded_frame(record.conditioning),
            "layout": asdict(result._layout),
            "question": account.question,
            "details": account.details,
            "arms": values.encoded_frame(account.arms),
            "diagnostics": self.diagnostics(result),
            "parts": [[values.encoded(key), self.result(part)] for key, part in result.parts.items()],
        }

    def diagnostics(self, result: Estimated) -> dict[str, Any]:
        try:
            found = result.diagnostics()
        except Unavailable as reason:
            return {"unavailable": str(reason)}
        spreads = [
            {
                "name": spread.name,
                "unmatched": values.encoded(spread.unmatched),
                **{name: self.array(getattr(spread, name)) for name in ("edges", "arm", "population")},
            }
            for spread in found._spreads
        ]
        tables = {name: values.encoded_frame(getattr(found, name)) for name in TABLES}
        return {"tables": tables, "notes": list(found.notes), "spreads": spreads, "titles": found._titles}


@dataclass(frozen=True)
class _Reader:
    archive: zipfile.ZipFile
    versions: dict[str, str]

    def array(self, name: str | None) -> Any:
        if name is None:
            return None
        with self.archive.open(name) as entry:
            array = np.lib.format.read_array(entry, allow_pickle=False)
            # An entry's checksum is tested only once its end is reached.
            entry.read()
        return array

    def result(self, stored: dict[str, Any]) -> StoredResult:
        inference = Inference(
            stored["variance"],
            scales=tuple(_SCALES[name] for name in stored["scales"]),
            **{name: self.array(stored["arrays"].get(name)) for name in ARRAYS},
        )
        record = Record(
            stored["method"],
            values.decoded_index(stored["labels"]),
            stored["is_scalar"],
            values.decoded_index(stored["rows"]),
            self.array(stored["folds"]),
            inference,
            tuple(Finding(finding["text"], finding["is_caution"]) for finding in stored["findings"]),
            values.decoded_frame(stored["conditioning"]),
            stored.get("size"),
        )
        if len(inference.values) != len(record.labels) or len(record.folds) != len(record.rows):
            raise ValueError("its arrays and their labels differ in length")
        layout, curves = stored["layout"], stored["layout"]["curves"]
        over_time = layout.get("over_time")
        return StoredResult(
            record,
            EstimateLayout(
                layout["kinds"],
                layout["outcomes"],
                curves and Curves(curves["axis"], curves["panels"]),
                over_time and TimeCurves(**over_time),
            ),
            Account(stored["question"], stored["details"], values.decoded_frame(stored["arms"])),
            self.diagnostics(stored["diagnostics"]),
            {values.decoded(key): self.result(part) for key, part in stored["parts"]},
            self.versions,
        )

    def diagnostics(self, stored: dict[str, Any]) -> Diagnostics | str:
        if "unavailable" in stored:
            return stored["unavailable"]
        spreads = [
            Spread(
                spread["name"],
                unmatched=values.decoded(spread["unmatched"]),
                **{name: self.array(spread[name]) for name in ("edges", "arm", "population")},
            )
            for spread in stored["spreads"]
        ]
        tables = {name: values.decoded_frame(stored["tables"][name]) for name in TABLES}
        return Diagnostics(**tables, notes=tuple(stored["notes"]), _spreads=spreads, _titles=stored["titles"])
