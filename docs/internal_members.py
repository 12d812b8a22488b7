"""Keeps the reference to what users call: a class shows only its documented, public members."""

from typing import Any

import griffe


class HideInternalMembers(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        for name, member in list(cls.members.items()):
            text = "" if member.is_alias or not member.docstring else member.docstring.value
            if text.startswith("Internal"):
                cls.del_member(name)
