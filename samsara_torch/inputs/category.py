"""Indices that can be compared with their labels: `shape == "gauss"`.

A plain tensor would answer False to that, and a sum of masked terms would be zero in silence.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from samsara_torch.errors import ConfigError

_REARRANGING = {
    *("__getitem__", "gather", "index_select", "masked_select", "select", "take_along_dim"),
    *("broadcast_to", "expand", "expand_as", "repeat", "roll", "unbind"),
    *("flatten", "reshape", "squeeze", "unflatten", "unsqueeze", "view"),
    *("movedim", "permute", "transpose", "clone", "contiguous", "cpu", "detach", "long", "to"),
}
"""What leaves each entry a category. The result of anything else is a plain tensor."""


class Category(Tensor):
    """A tensor of indices into `labels`."""

    labels: Sequence[str | int]
    codes: Tensor
    __hash__ = Tensor.__hash__

    @classmethod
    def of(cls, indices: Tensor, labels: Sequence[str | int]) -> "Category":
        category = indices.as_subclass(cls)
        category.codes, category.labels = indices, labels
        return category

    def _index(self, other: Any) -> Any:
        if not isinstance(other, str):
            return _bare(other)
        if other not in self.labels:
            raise ConfigError(
                f"A category is compared with {other!r}, and its labels are {list(self.labels)}."
            )
        return self.labels.index(other)

    def __eq__(self, other: Any) -> Tensor:  # type: ignore[override]
        return self.codes == self._index(other)

    def __ne__(self, other: Any) -> Tensor:  # type: ignore[override]
        return self.codes != self._index(other)

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function.__name__ in ("__eq__", "__ne__") and isinstance(args[1], str):
            args = args[0], args[0]._index(args[1])  # compilation comes this way
        result = function(*_bare(args), **{k: _bare(x) for k, x in (kwargs or {}).items()})
        if not (args and isinstance(args[0], cls) and function.__name__ in _REARRANGING):
            return result
        if isinstance(result, tuple):
            return tuple(cls.of(part, args[0].labels) for part in result)
        return cls.of(result, args[0].labels)


def _bare(item: Any) -> Any:
    if type(item) in (list, tuple):
        return type(item)(map(_bare, item))
    return item.codes if isinstance(item, Category) else item
