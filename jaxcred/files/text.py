"""From a file's bytes to its text."""

import codecs
import re

from jaxcred.files.unpack import FilePath, file_name, read_bytes
from jaxcred.tables.errors import JaxcredError, quoted, warn

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950")
_WORD = re.compile(rb"[A-Za-z ]{0,20}[\x80-\xff][A-Za-z \x80-\xff]{0,60}")


def setting(name: str, value: object) -> str:
    """How to give an option, in Python and on the command line."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {value!r})"


def read_text(path: FilePath, *, encoding: str | None = None) -> str:
    """A text file's content, unpacked if it is compressed, with `\\n` for every line end."""
    return decode(read_bytes(path), path, encoding)


def decode(content: bytes, path: FilePath, encoding: str | None) -> str:
    known = encoding or _marked_encoding(content)
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise _unknown(encoding) from None
    except UnicodeError as error:
        if known or b"\0" in content:
            raise _not_text(path, known) from None
        _refuse_mixture(content, path, getattr(error, "start", 0))
        text = content.decode(_guess_code_page(content, path))
    # Joined files have a byte-order mark at each start, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise _not_text(path, known, f" (line {line:,} has a zero byte)")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def decode_cells(
    cells: list[bytes], path: FilePath, encoding: str | None, declared: str | None
) -> list[str]:
    """A binary file's texts: in the user's `encoding`, or else the one that the file declares."""
    for name in [encoding] if encoding else [declared or "utf-8", "utf-8"]:
        try:
            return [cell.decode(name) for cell in cells]
        except (LookupError, UnicodeError) as error:
            if encoding:
                is_unknown = isinstance(error, LookupError)
                raise _unknown(encoding) if is_unknown else _not_text(path, encoding) from None
    guess = _guess_code_page(b" ".join(cells), path)
    return [cell.decode(guess) for cell in cells]


def _unknown(encoding: str | None) -> JaxcredError:
    return JaxcredError(
        f"Unknown encoding {quoted(encoding)}: use a name such as 'utf-8' or 'cp1252'."
    )


def _not_text(path: FilePath, encoding: str | None, where: str = "") -> JaxcredError:
    return JaxcredError(
        f"{file_name(path)} is not text in {encoding or 'a known encoding'}{where}: save it as "
        f"CSV, Excel or Parquet, or name its encoding, as in {setting('encoding', 'cp1252')}."
    )


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte of each digit and separator.
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + min(len(content), 4096) // 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _refuse_mixture(content: bytes, path: FilePath, start: int) -> None:
    """In files that were joined, one label in two encodings would become two groups."""
    text = content.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    good = len(text) - len(text.encode("ascii", "ignore")) - bad
    if good > bad or re.search("[A-Za-z]{2}[ß-ÿ][a-z]{2}", text):
        line = content.count(b"\n", 0, start) + 1
        raise JaxcredError(
            f"{file_name(path)} is partly UTF-8, but line {line:,} is not: save all of it in one "
            f"encoding, or force one, as in {setting('encoding', 'cp1252')}."
        )


def _guess_code_page(content: bytes, path: FilePath) -> str:
    """Nothing in a file names its code page, so the guess comes with a warning."""
    from charset_normalizer import from_bytes

    start = re.search(rb"[\x80-\xff]", content)
    begin = max(start.start() - 20, 0) if start else 0
    words = list(dict.fromkeys(_WORD.findall(content[begin : begin + 200_000])))[:200]
    matches = from_bytes(b" ".join(words), cp_isolation=list(_CODE_PAGES))
    ranked = [name for match in matches for name in match.could_be_from_charset]
    # A few accents among Latin letters are too little for the detector, and mostly Western.
    accents_only = not any(re.search(rb"[\x80-\xff]{4}", word) for word in words)
    western = ["cp1252"] if "cp1252" in ranked or not ranked else []
    if accents_only:
        ranked = [*western, *(name for name in ranked if name == "cp1250"), "cp1252", *ranked]
    for encoding in [*ranked, "cp1252"]:
        try:
            content.decode(encoding)
        except UnicodeDecodeError:
            continue
        example = quoted(words[0].decode(encoding, "replace").strip())
        warn(
            f"{file_name(path)} is not UTF-8, so it was read as {encoding}, which gives {example}: "
            f"confirm or change that with {setting('encoding', encoding)}."
        )
        return encoding
    raise _not_text(path, None)
