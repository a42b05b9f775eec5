"""A pydantic model whose ``help()`` shows its own fields and methods, and not pydantic's."""

from inspect import Parameter, Signature
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel


class _ShortHelp(type(BaseModel)):  # type: ignore[misc]
    def __dir__(cls) -> list[str]:
        names = set(super().__dir__()) - set(dir(BaseModel))
        return sorted(name for name in names if not name.startswith("_"))

    @property
    def __signature__(cls) -> Signature:
        """The fields and their defaults. pydantic's own signature spells out every validator."""
        parameters = []
        for name, field in cls.model_fields.items():
            default = field.get_default(call_default_factory=True)
            if field.is_required():
                default = Parameter.empty
            elif isinstance(default, BaseModel):
                default = ...
            parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default))
        return Signature(parameters)

    @__signature__.setter
    def __signature__(cls, signature: Any) -> None:
        """Ignore the signature that pydantic sets."""


if TYPE_CHECKING:
    Model = BaseModel
else:

    class Model(BaseModel, metaclass=_ShortHelp):
        pass
