"""Keeps the reference to what users call: a class shows only its documented, public members."""

import re
from typing import Any

import griffe

_INTERNAL_ATTRIBUTE = re.compile(r"^\S.*\n +Internal.*\n(?: +.*\n)*", re.MULTILINE)


class HideInternalMembers(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        for name, member in list(cls.members.items()):
            text = "" if member.is_alias or not member.docstring else member.docstring.value
            if text.startswith("Internal"):
                cls.del_member(name)
        if cls.docstring:
            cls.docstring.value = _INTERNAL_ATTRIBUTE.sub("", cls.docstring.value + "\n").rstrip()
