"""When two cells are the same level. Fitting and prediction both ask here.

Two labels are one if they are spelled alike, whatever their types: 101, 101.0 and "101"; a date
and its ISO text; an accent in either of Unicode's forms. A number is also the one text that
stands for it, as 1000 is "01000". Yes and true are one in any case, and so are no and false.
A band is one whether pandas or R wrote it, as "(30.0, 50.0]" and "(30,50]" are.
Other texts stay apart, such as "1.1" and "1.10", or "North" and "north".
"""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable
from decimal import Decimal
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd

from jaxcred.tables.codes import Levels, in_order, is_arrow_text

Key = Callable[[object], Hashable]  # what two labels are compared by; None matches nothing

_TRUTHS = {"yes": True, "true": True, "no": False, "false": False}
_FEW_SPELLINGS = 32  # more labels than this are not just yes and no
_FIGURE = re.compile(r"\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,4})?\s*")
_BAND = re.compile(r"([(\[])([^,]{1,30}),([^,]{1,30})([)\]])")
_FEW_BANDS = 1000
_BLANKS = " \t\r\n\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def spelling(label: object) -> str:
    """A label as text. No integer passes through a float."""
    match label:
        case str():
            return unicodedata.normalize("NFC", label)
        case bytes():
            return spelling(label.decode(errors="backslashreplace"))
        case float() | np.floating() if float(label).is_integer():
            return str(int(label))
        case Decimal() if label.is_finite() and abs(label.adjusted()) < 100:
            return str(int(label)) if label == int(label) else f"{label:f}".rstrip("0")
        case datetime.datetime() if label.tzinfo is None and label.time() == datetime.time():
            return label.date().isoformat()
    return str(label)


def truth(label: object) -> bool | None:
    """What a truth value or a word such as "Yes" says; None for any other label."""
    if isinstance(label, bool | np.bool_):
        return bool(label)
    return _TRUTHS.get(label.strip().casefold()) if isinstance(label, str) else None


def blurred(text: str) -> str:
    """Text without its letter case and spaces."""
    for blank in _BLANKS:
        text = text.replace(blank, "")
    return unicodedata.normalize("NFC", text).casefold()


def merged(found: Levels, declared: bool) -> Levels:
    """A coded column with one label for each level's spellings. A `declared` order is kept."""
    codes, labels = found
    if labels.dtype.kind != "O" or isinstance(labels, pd.MultiIndex):
        return found
    few = labels.tolist() if len(labels) <= _FEW_SPELLINGS else []
    if few and None not in map(truth, few):
        first = {truth(label): spelling(label) for label in few[::-1]}
        names = [first[truth(label)] for label in few]
    elif _is_plain_text(labels):
        return found
    else:
        items = _items(labels)
        names, is_text = list(map(spelling, items)), _is_text(items)
        if is_text.any() and not is_text.all():
            texts, others = labels[is_text], np.flatnonzero(~is_text)
            for i, twin in zip(others, match(texts, labels[others]), strict=True):
                names[i] = names[i] if twin < 0 else spelling(texts[twin])
    if len(set(names)) == len(names) and labels.inferred_type != "string":
        return found
    rank, kept = pd.Index(names).factorize()
    codes = np.append(rank, -1).astype(np.int32)[codes]
    return Levels(codes, kept) if declared else in_order(codes, kept)


def match(known: pd.Index, labels: pd.Index) -> np.ndarray:
    """Each label's position among the known ones, or −1."""
    if isinstance(known, pd.MultiIndex) and known.nlevels == labels.nlevels > 1:
        pairs = zip(known.levels, labels.levels, labels.codes, strict=True)
        parts = [np.append(match(ours, theirs), -2)[codes] for ours, theirs, codes in pairs]
        return pd.MultiIndex.from_arrays(known.codes).get_indexer(pd.MultiIndex.from_arrays(parts))
    kinds = {known.inferred_type, labels.inferred_type}
    if kinds <= set(_NUMBERS):
        # pandas compares numbers of two types as floats.
        is_exact = known.dtype == labels.dtype != object or all(map(_fits_float, (known, labels)))
    else:
        is_exact = kinds != {"date", "datetime64"}  # it is ceasing to compare these
    position = _positions(known, labels) if is_exact else np.full(len(labels), -1)
    if is_exact and kinds <= set(_NUMBERS) and np.float32 not in (known.dtype, labels.dtype):
        return position
    left = np.flatnonzero(position < 0)
    if not len(left):
        return position
    rules: list[tuple[Key, Key]] = []
    if not (_is_plain_text(known) and _is_plain_text(labels)):
        rules += [(spelling, spelling), (_number, _text_number), (_text_number, _number)]
    rules += [(_number, _number)] * (known.inferred_type in _NUMBERS)
    rules += [(truth, truth)] * (len(known) <= _FEW_SPELLINGS)
    if len(known) <= _FEW_BANDS and any(map(_band, _items(known))):
        rules.append((_band, _band))
        for digits in (3, 4, 5):
            in_r = partial(_band_in_r, digits=digits)
            rules += [(in_r, spelling), (spelling, in_r)]
    ours, theirs = (_items(known), _items(labels[left])) if rules else ([], [])
    for our_key, their_key in rules:
        if (position[left] < 0).any():
            places = _places(ours, our_key)
            again = [places.get(their_key(label), -1) for label in theirs] if places else -1
            position[left] = np.where(position[left] < 0, again, position[left])
    return position


def _positions(known: pd.Index, labels: pd.Index) -> np.ndarray:
    """`get_indexer`, which would first turn Arrow's text into Python's."""
    if not (len(known) > 1000 and is_arrow_text(known.dtype) and is_arrow_text(labels.dtype)):
        return known.get_indexer(labels)
    import pyarrow.compute as pc  # slow to import

    ours, theirs = (each.array.__arrow_array__().combine_chunks() for each in (known, labels))
    return pc.index_in(theirs, ours).fill_null(-1).to_numpy().astype(np.intp)


def lookalikes(labels: pd.Index) -> list[tuple[str, str]]:
    """Pairs of labels that differ only in case or spaces."""
    if labels.dtype.kind != "O":
        return []
    whole = _joined(labels)
    if _is_one_case_without_blanks(whole):
        return []
    keys = blurred(whole).split("\0")
    if len(set(keys)) == len(keys) or len(keys) != len(labels):
        return []
    first: dict[str, str] = {}
    texts = whole.split("\0")
    pairs = [(first.setdefault(key, text), text) for key, text in zip(keys, texts, strict=True)]
    return [(one, other) for one, other in pairs if one != other]


def near_misses(known: pd.Index, new: pd.Index) -> list[tuple[str, str]]:
    """The new labels that differ from a known one only in case or spaces, each with that one."""
    if not len(new) or "O" not in (known.dtype.kind, new.dtype.kind):
        return []
    ours, theirs = _joined(known), _joined(new)
    if known.inferred_type == new.inferred_type == "string" and _is_one_case_without_blanks(
        ours + theirs
    ):
        return []
    texts = dict(zip(blurred(ours).split("\0"), ours.split("\0"), strict=True))
    pairs = zip(blurred(theirs).split("\0"), theirs.split("\0"), strict=True)
    return [(text, texts[key]) for key, text in pairs if key in texts]


def _is_one_case_without_blanks(text: str) -> bool:
    is_one_case = text.isascii() and (text == text.upper() or text == text.lower())
    return is_one_case and not any(blank in text for blank in _BLANKS)


def has_lost_digits(labels: pd.Index | pd.Series) -> bool:
    """Whether these are floats so large that neighbouring ids fall together."""
    if labels.dtype.kind != "f":
        return False
    digits = np.finfo(getattr(labels.dtype, "numpy_dtype", labels.dtype)).nmant + 1
    sizes = np.abs(labels.to_numpy(float, na_value=np.nan))
    return bool((sizes[np.isfinite(sizes)] >= 2.0**digits).any())


def _items(labels: pd.Index) -> list:
    # `tolist` would widen a float32's 0.1 to 0.10000000149.
    return list(labels.to_numpy()) if labels.dtype == np.float32 else labels.tolist()


def _is_text(items: list) -> np.ndarray:
    return np.array([isinstance(label, str) for label in items], bool)


def _joined(labels: pd.Index) -> str:
    """All labels as one text, which takes a check far faster than each label by itself."""
    if len(labels) > 1000 and is_arrow_text(labels.dtype):
        import pyarrow as pa  # slow to import
        import pyarrow.compute as pc

        cells = labels.array.__arrow_array__().combine_chunks()
        row = pa.LargeListArray.from_arrays([0, len(cells)], cells)
        return pc.binary_join(row, pa.scalar("\0", cells.type))[0].as_py()
    items = _items(labels)
    return "\0".join(items if labels.inferred_type == "string" else map(spelling, items))


def _is_plain_text(labels: pd.Index) -> bool:
    return labels.inferred_type == "string" and unicodedata.is_normalized("NFC", _joined(labels))


def _fits_float(labels: pd.Index) -> bool:
    if labels.dtype.kind in "iu":
        return not len(labels) or -(2**53) < int(labels.min()) <= int(labels.max()) < 2**53
    return labels.dtype.kind == "f"


def _number(label: object) -> Decimal | None:
    if isinstance(label, Integral | np.bool_):
        return Decimal(int(label))
    return Decimal(spelling(label)) if isinstance(label, float | np.floating | Decimal) else None


def _text_number(label: object) -> Decimal | None:
    return Decimal(label.strip()) if isinstance(label, str) and _FIGURE.fullmatch(label) else None


def _band(label: object) -> tuple[str, float, float, str] | None:
    parts = _BAND.fullmatch(str(label)) if isinstance(label, str | pd.Interval) else None
    try:
        return (parts[1], float(parts[2]), float(parts[3]), parts[4]) if parts else None
    except ValueError:
        return None


def _band_in_r(label: object, digits: int) -> str | None:
    """As R's `cut` names it, which rounds the edges: "(1e+03,2.5e+03]"."""
    if (band := _band(label)) is None:
        return None
    left, low, high, right = band
    return f"{left}{low:.{digits}g},{high:.{digits}g}{right}".replace("inf", "Inf")


def _places(labels: list, key: Key) -> dict[Hashable, int]:
    """The position of each key that just one label has."""
    keys = list(map(key, labels))
    counts = Counter(keys)
    return {keyed: i for i, keyed in enumerate(keys) if keyed is not None and counts[keyed] == 1}
