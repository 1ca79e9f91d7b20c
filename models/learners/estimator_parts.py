"""Reach the models inside a scikit-learn estimator, to give each its seed and its weights."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter


def parts_of(item: Any) -> Iterator[Any]:
    """An estimator and all that it holds. `get_params` misses what is in a list or a grid of candidates."""
    yield item
    if isinstance(item, type | FrozenEstimator):
        return
    if hasattr(item, "get_params"):
        item = item.get_params(deep=False)
    if isinstance(item, Mapping):
        item = list(item.values())
    if isinstance(item, list | tuple):
        for part in item:
            yield from parts_of(part)


def seeded_clone(estimator: Any, seed: int, has_classes: bool) -> Any:
    """A copy in which each seed that was left unset is `seed`."""
    copy = clone(estimator)
    for part in list(parts_of(copy)):
        if isinstance(part, type):
            continue
        # A splitter's seed is an attribute, and no parameter of the estimator that holds it.
        if hasattr(part, "get_n_splits") and getattr(part, "random_state", 0) is None:
            part.random_state = seed
        elif hasattr(part, "get_params") and part.get_params(deep=False).get("random_state", 0) is None:
            part.set_params(random_state=seed)
        elif isinstance(part, TargetEncoder):
            _seed_encoder(part, seed, has_classes)
    return copy


def _seed_encoder(encoder: TargetEncoder, seed: int, has_classes: bool) -> None:
    """From scikit-learn 1.9 it shuffles a number of folds with no seed, and takes one only in a splitter."""
    older = [getattr(encoder, name, "deprecated") for name in ("shuffle", "random_state")]
    if older == ["deprecated", "deprecated"] and isinstance(encoder.cv, Integral | None):
        splitter = StratifiedKFold if has_classes and encoder.target_type != "continuous" else KFold
        encoder.set_params(cv=splitter(encoder.cv or 5, shuffle=True, random_state=seed))


@contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """Seed numpy's global generator, on which scikit-learn falls back where no parameter carries a seed."""
    state = np.random.get_state(legacy=False)
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)


def routes_metadata() -> bool:
    return get_config()["enable_metadata_routing"]


def weight_keyword(estimator: Any) -> str | None:
    """The argument of `fit` that carries weights to every model inside an estimator, if there is one."""
    if not routes_metadata():
        return _keyword_without_routing(estimator)
    # Only what is inside another estimator has to ask for the weights.
    is_direct = not _inner_models(estimator) and has_fit_parameter(estimator, "sample_weight")
    return "sample_weight" if is_direct or _requests_weights(estimator) else None


def _inner_models(estimator: Any) -> list[Any]:
    """The models that are fitted to the response. Transformers, and the last model of a stack, are not among them."""
    if isinstance(estimator, Pipeline):
        return [estimator.steps[-1][1]]
    settings = estimator.get_params(deep=False)
    if "refit" in settings or "method" in settings:
        inner = [settings.get("estimator")]
    else:
        inner = [settings.get("regressor"), *(member for _, member in settings.get("estimators", ()))]
    return [model for model in inner if hasattr(model, "fit")]


def _requests_weights(estimator: Any) -> bool:
    """Routing accepts weights that only a transformer asks for, and the model would then go without them."""
    if inner := _inner_models(estimator):
        return all(map(_requests_weights, inner))
    return bool(get_routing_for_object(estimator).consumes("fit", ["sample_weight"]))


def _keyword_without_routing(estimator: Any) -> str | None:
    settings, inner = estimator.get_params(deep=False), _inner_models(estimator)
    if settings.get("final_estimator") is not None:
        inner.append(settings["final_estimator"])
    keywords = [_keyword_without_routing(model) for model in inner]
    if None in keywords:
        return None
    if isinstance(estimator, Pipeline):
        return f"{estimator.steps[-1][0]}__{keywords[0]}" if keywords else None
    # A search and a transformed target pass on any keyword, and an ensemble only the plain one.
    if "regressor" in settings or ("refit" in settings and keywords):
        return keywords[0] if keywords else "sample_weight"
    if any(keyword != "sample_weight" for keyword in keywords):
        return None
    if "estimators" in settings or has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    return None
