"""An operator in one line, for its `repr`."""

from typing import Any

import jax
import numpy as np

from jfunmv._core.arrays import is_traced
from jfunmv._core.modes import promoted
from jfunmv._operators import expressions as parts
from jfunmv._operators.algebra import Described
from jfunmv._operators.callables import Held
from jfunmv._operators.frozen import Declared, thaw
from jfunmv._operators.mass import MassMatrix, dtype_of
from jfunmv._operators.matrices import Coordinates, Dense
from jfunmv._operators.packed import Diagonals, Rows
from jfunmv._operators.structured import KroneckerSum, Transformed


def summary(A: Described) -> str:
    source, known = A
    fields = [] if A.size is None else [f"shape=({A.size}, {A.size})"]
    if A.size is not None:
        types = [x for x in (known.like_dtype, dtype_of(known.mass)) if x is not None]
        fields.append(f"dtype={promoted(*parts.types_of_parts(source), *types)}")
    fields.append(f"layout={_layout(source)}")
    if known.like is not None and not parts.is_matrix(source):
        fields.append(f"like={known.like}")
    if known.hermitian:
        fields.append("hermitian=True")
    if known.seen_skew:
        fields.append("skew-Hermitian")
    if known.spectrum is not None:
        fields.append(f"spectrum=({', '.join(map(_number, known.spectrum))})")
    if isinstance(known.mass, MassMatrix):
        fields.append(f"mass={_layout(known.mass.source)}")
    elif known.mass is not None:
        fields.append(f"mass={_number(known.mass) if known.mass.shape == () else 'diagonal'}")
    if known.trace is not None:
        fields.append(f"trace={_number(known.trace)}")
    if known.shifted_solve is not None:
        fields.append("shifted_solve=callable")
    return f"Operator({', '.join(fields)})"


def _layout(source: Any) -> str:
    match source:
        case Dense():
            return "dense"
        case Diagonals():
            return f"{len(source.offsets)} diagonal{'s' * (len(source.offsets) > 1)}"
        case Rows():
            return f"{source.nnz} entries in rows"
        case Coordinates():
            return f"{source.nnz} coordinates"
        case Held():
            return "callable"
        case parts.Addition():
            return " + ".join(map(_layout, source.terms))
        case parts.Composition():
            return f"{_factor(source.outer)} @ {_factor(source.inner)}"
        case parts.Transpose():
            return f"{_factor(source.source)}.{'H' if source.conjugates else 'T'}"
        case parts.HermitianPart():
            return f"{_factor(source.source)}.hermitian_part()"
        case parts.Multiple():
            return "·".join([*map(_scalar, reversed(source.scalars)), _factor(source.source)])
        case parts.Elementwise():
            return "diagonal"
        case Transformed():
            return f"{_factor(source.eigenvalues)} in modes"
        case KroneckerSum():
            return f"kronsum({', '.join(_layout(factor) for factor, _ in source.factors)})"
        case parts.Diagonal(entries=None):
            return "I"
        case _:
            return "M"


def _factor(source: Any) -> str:
    layout = _layout(source)
    return f"({layout})" if " " in layout or "·" in layout else layout


def _scalar(c: parts.Scalar) -> str:
    number = f"conj({_number(c.value)})" if c.conjugates else _number(c.value)
    return f"(1/{number})" if c.inverts else number


def _number(value: Declared | None) -> str:
    if value is None:
        return "None"
    if is_traced(value) or value.shape:
        return "traced" if is_traced(value) else "batched"
    with jax.ensure_compile_time_eval():
        number = complex(np.asarray(thaw(value)))
    if number.real and number.imag:
        return f"({number:g})"
    return f"{number.imag:g}j" if number.imag else f"{number.real:g}"
