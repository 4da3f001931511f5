"""The former name for heads that keep their support. Test `head.keeps_support` instead."""

from typing import TYPE_CHECKING, Any

from belieftorch.heads.base import Head


class _KeepsSupport(type):
    def __instancecheck__(cls, head: Any) -> bool:
        return isinstance(head, Head) and head.keeps_support


if TYPE_CHECKING:
    MemoryHead = Head
else:
    MemoryHead = _KeepsSupport("MemoryHead", (), {})
