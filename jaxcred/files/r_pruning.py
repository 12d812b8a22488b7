"""An R file without its functions, environments and other objects that hold no table.

A fitted model brings these along, and `rdata` stops at some of them. The format is in the section
"Serialization Formats" of "R Internals": each item is a word of flags, then its parts.
"""

import re
import struct

_SYMBOL, _LIST, _ENVIRONMENT, _CHAR, _BYTECODE, _POINTER, _WEAK, _RAW = 1, 2, 4, 9, 21, 22, 23, 24
_S4, _ALTREP, _REPEAT, _DEFINITION, _NULL, _REFERENCE = 25, 238, 243, 244, 254, 255
_PAIRS = (_LIST, 3, 5, 6, 17)  # also closures, promises, calls and dots
_PRIMITIVES = (7, 8)
_COMPLEX = 15
_ELEMENT_BYTES = {10: 4, 13: 4, 14: 8, _COMPLEX: 16, _RAW: 1}  # logical, integer and real first
_LINE = re.compile(rb".*\n")
_CONTAINERS = (16, 19, 20)  # of text, of anything, of expressions
_CONSTANTS = (241, 242, 250, 251, 252, 253, _NULL)  # R's own environments and markers
_NAMED = (247, 248, 249)  # packages and namespaces
_CODE_PAIRS, _CODE_PAIRS_WITH_ATTRIBUTES = (_LIST, 6), (239, 240)
_DATA = (_LIST, _CHAR, 10, 13, 14, _COMPLEX, 16, 19, _ALTREP)
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10

_START = re.compile(rb"(?:RD[XA][23]\r?\n)?([XA])\r?\n")


def only_data(content: bytes) -> bytes:
    """A serialised R file's bytes, with NULL for each item that is no vector, list or name."""
    start = _START.match(content)
    if start is None:
        raise ValueError("not in R's usual binary format, or its text")
    stream = (_Stream if start[1] == b"X" else _TextStream)(content, start.end())
    version, _, _ = stream.integer(), stream.integer(), stream.integer()
    if version == 3:
        stream.string()  # the encoding's name
    stream.item()
    return bytes(stream.output)


class _Stream:
    """Copies each part as it reads it, and then replaces the items that are left out."""

    null = struct.pack(">i", _NULL)

    def __init__(self, content: bytes, position: int) -> None:
        self._content, self._position = memoryview(content), position
        self.output = bytearray(content[:position])
        # Leaving items out would shift the references, so each is written out in full.
        self._referents: list[bytes] = []

    def copy(self, size: int) -> None:
        if not 0 <= size <= len(self._content) - self._position:
            raise EOFError
        self.output += self._content[self._position : self._position + size]
        self._position += size

    def integer(self) -> int:
        self.copy(4)
        return struct.unpack(">i", self.output[-4:])[0]

    def string(self) -> None:
        self.copy(max(self.integer(), 0))  # -1 is NA

    def elements(self, kind: int) -> None:
        self.copy(self.integer() * _ELEMENT_BYTES[kind])

    def item(self) -> None:
        start, flags, null = len(self.output), self.integer(), self.null
        kind = flags & 255
        if kind == _REFERENCE:
            self.output[start:] = self._referents[(flags >> 8 or self.integer()) - 1]
        elif kind == _SYMBOL:
            self.item()
            self._referents.append(bytes(self.output[start:]))
        else:
            if kind in (_ENVIRONMENT, _POINTER, _WEAK, *_NAMED):
                self._referents.append(null)
            self._parts(kind, flags)
            if kind not in _DATA:
                self.output[start:] = null

    def _items(self, count: int) -> None:
        for _ in range(count):
            self.item()

    def _parts(self, kind: int, flags: int) -> None:
        attributes = bool(flags & _HAS_ATTRIBUTES)
        if kind in _PAIRS:
            self._items(attributes + bool(flags & _HAS_TAG) + 2)
        elif kind == _ALTREP:
            self._items(3)
        elif kind == _ENVIRONMENT:
            self.integer()
            self._items(4)
        elif kind in _NAMED:
            self.integer()
            self._items(self.integer())
        elif kind not in _CONSTANTS:
            self._value(kind)
            self._items(attributes)

    def _value(self, kind: int) -> None:
        if kind in (_CHAR, *_PRIMITIVES):
            self.string()
        elif kind in _ELEMENT_BYTES:
            self.elements(kind)
        elif kind in _CONTAINERS:
            self._items(self.integer())
        elif kind == _POINTER:
            self._items(2)
        elif kind == _BYTECODE:
            self.integer()
            self._bytecode()
        elif kind not in (_WEAK, _S4):
            raise ValueError(f"an item of the unknown type {kind}")

    def _bytecode(self) -> None:
        self.item()
        for _ in range(self.integer()):
            if (kind := self.integer()) == _BYTECODE:
                self._bytecode()
            else:
                self._code_constant(kind)

    def _code_constant(self, kind: int) -> None:
        while kind in (_DEFINITION, *_CODE_PAIRS, *_CODE_PAIRS_WITH_ATTRIBUTES):
            if kind == _DEFINITION:
                _, kind = self.integer(), self.integer()
            self._items(1 + (kind in _CODE_PAIRS_WITH_ATTRIBUTES))
            self._code_constant(self.integer())
            kind = self.integer()
        if kind == _REPEAT:
            self.integer()
        else:
            self.item()


class _TextStream(_Stream):
    """With `ascii = TRUE`, each number and each string has a line."""

    null = b"%d\n" % _NULL

    def _line(self) -> bytes:
        if (line := _LINE.match(self._content, self._position)) is None:
            raise EOFError
        self.copy(line.end() - line.start())
        return bytes(line[0])

    def integer(self) -> int:
        return int(self._line())

    def string(self) -> None:
        if self.integer() >= 0:
            self._line()

    def elements(self, kind: int) -> None:
        for _ in range(self.integer() * (2 if kind == _COMPLEX else 1)):
            self._line()
