"""Has `help()` show a table's keys, and none of the machinery that checks them."""

import inspect
import operator
import types
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class PlainHelp(ModelMetaclass):
    @property
    def __signature__(cls: Any) -> inspect.Signature:
        return inspect.Signature(
            [
                inspect.Parameter(
                    name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=inspect.Parameter.empty
                    if field.is_required()
                    else field.get_default(call_default_factory=True),
                    annotation=_bare(field.annotation),
                )
                for name, field in cls.model_fields.items()
            ]
        )

    @__signature__.setter
    def __signature__(cls, pydantics: object) -> None:
        pass

    def __dir__(cls) -> list[str]:
        ours = (name for base in cls.__mro__ if isinstance(base, PlainHelp) for name in vars(base))
        return sorted({name for name in ours if not name.startswith(("_", "model_"))})


def _bare(kind: Any) -> Any:
    """A type without its checks."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return _bare(parts[0])
    if origin in (Union, types.UnionType):
        return reduce(operator.or_, map(_bare, parts))
    return origin[tuple(map(_bare, parts))] if origin in (tuple, list) else kind
