"""What `ek.fit` computes for binary negative controls, compiled whole so that thousands of fits are cheap.

The score is the derived one, and the working models and their equations are the library's.
"""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np

import eifkit as ek
from eifkit.derive.core.nodes import Apply, Mean, applications
from eifkit.derive.core.walks import is_regression, variables
from eifkit.estimate.scores.compiler import compile_formulas
from eifkit.models.arrays import split_vector
from eifkit.models.joint.control_equations import moments, tables
from eifkit.models.protocol import Column

CELLS = list(product((0, 1), repeat=2))


def fit_compiled(estimand, frame, model, method):
    """The estimate and its sandwich standard error, or NaN if the fit is refused."""
    data = {name: frame[name].to_numpy(float) for name in frame}
    columns = {name: Column(name, (0.0, 1.0) if name in "AZWY" else None) for name in data}
    prepared = model.prepare_joint(columns, data)
    try:
        parameters = prepared.fit(np.ones(len(frame)), 0).parameters
    except ek.EifkitError:
        return np.nan, np.nan
    arrays = parameters, prepared.designs(data, (len(frame),)), prepared.observed(data)
    with jax.enable_x64(True):
        return tuple(map(float, _sandwich(estimand, method, prepared.layout, prepared.abridged, *arrays)))


@partial(jax.jit, static_argnums=range(4))
def _sandwich(estimand, method, layout, abridged, parameters, designs, data):
    means = applications(estimand.expr)
    if method == "plug-in":
        formula = estimand.expr.xreplace({mean: mean.definition.integrand for mean in means})
    else:
        formula = ek.eif(estimand).expr.xreplace(dict.fromkeys(means, 0))
    slots = {slot.title: slot for slot in variables(estimand.expr)}

    def score(point):
        laws = tables(jnp, split_vector(point, layout.shapes), designs, layout.binary, abridged)
        return sum(data["A"][a] * data["Z"][z] * _value(formula, a, z, slots, laws, data) for a, z in CELLS)

    def equations(stage, point):
        parts = split_vector(point, layout.shapes)
        return moments(jnp, stage, parts, designs, data, layout.binary)(parts).by_row()

    slope = jax.grad(lambda point: score(point).mean())(parameters)
    blocks = [
        jax.jacrev(lambda p, s=stage: equations(s, p).mean(axis=1))(parameters) for stage in layout.stages
    ]
    rows = jnp.concatenate([equations(stage, parameters) for stage in layout.stages])
    values = score(parameters)
    influence = values - jnp.linalg.solve(jnp.concatenate(blocks).T, slope) @ rows
    return values.mean(), influence.std() / len(values) ** 0.5


def _value(formula, a, z, slots, laws, data):
    """A formula at A = a and Z = z, in every row."""

    def leaf(item):
        if not isinstance(item, Apply):
            return data["Y"] if item == slots["Y"] else data["W"][1]
        node, at = item.definition, {s.title: int(v) for s, v in item.binding.items() if v.is_number}
        if not isinstance(node, Mean):
            return laws["A|Z"][at["A"], at["Z"]] if "A" in at else laws["Z"][at["Z"]]
        if is_regression(node):
            return (laws["Y|AZ"] if node.integrand == slots["Y"] else laws["W|AZ"][1])[at["A"], at["Z"]]
        inner = (_value(node.integrand, *cell, slots, laws, data) * laws["A|Z"][cell] for cell in CELLS)
        return sum(value * laws["Z"][cell[1]] for value, cell in zip(inner, CELLS, strict=True))

    compiled = compile_formulas(formula.subs({slots["A"]: a, slots["Z"]: z}))
    return compiled([leaf(item) for item in compiled.leaves], jit=False)[0]
