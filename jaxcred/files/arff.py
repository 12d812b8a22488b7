"""Weka's ARFF, in which OpenML publishes its tables: declared columns, then the rows.

SciPy's reader has no columns of text and no sparse rows, and the French motor portfolio has text.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcred.files.typed import check_cells, integers, widened
from jaxcred.files.unpack import FilePath, file_name
from jaxcred.tables import limits
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.labels import spelling

ARFF_FILE = re.compile(r"(?:\s|%.*\n)*+@relation\s", re.IGNORECASE)

_TOKEN = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|[^\s,{}%'"][^\s,{}%]*+"""
_TOKENS = re.compile(rf"""{_TOKEN}|%.*|[{{}}'"]""")
_SIMPLE = r"""([^\s,{}%'"]+|'[^,'\\]*')"""  # a row of these can be cut at every comma
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_NUMERIC = ("numeric", "real", "integer")


class _Attribute(NamedTuple):
    name: str
    is_numeric: bool
    labels: list[str] | None  # a nominal column's, as they are written

    @property
    def omitted(self) -> str:
        """What a sparse row means by leaving the column out."""
        return "0" if self.is_numeric else self.labels[0] if self.labels else "?"


def read_arff(text: str, path: FilePath, as_text: set[str]) -> pd.DataFrame:
    """The table, indexed by the numbers of the file's lines. `as_text` keeps numbers as written."""
    marker = re.search(r"^[ \t]*@data\b.*\n?", text, re.IGNORECASE | re.MULTILINE)
    header = text[: marker.start()].split("\n") if marker else []
    attributes = [
        _attribute(tokens[1:], path, number)
        for number, tokens in enumerate(map(_tokens, header), 1)
        if tokens and tokens[0].lower() == "@attribute"
    ]
    if marker is None or not attributes:
        raise JaxcredError(
            f"{file_name(path)} is an ARFF file without @attribute or @data: get a whole copy."
        )
    if len(attributes) > limits.FILE_COLUMNS:
        raise JaxcredError(
            f"{file_name(path)} has more than the limit of {limits.FILE_COLUMNS:,} columns: "
            "give it one row for each observation."
        )
    body = pa.array([text[marker.end() :]], pa.large_string())
    lines = pc.utf8_trim_whitespace(pc.split_pattern(body, "\n").flatten())
    is_row = np.asarray(pc.match_substring_regex(lines, "^[^%]"), bool)
    lines, numbers = lines.filter(is_row), len(header) + 1 + np.flatnonzero(is_row)
    width = len(attributes)
    check_cells(path, len(lines), width)
    if pc.all(pc.match_substring_regex(lines, f"^{_SIMPLE}(,{_SIMPLE})*$")).as_py():
        rows = pc.split_pattern(lines, ",")
    else:
        every = zip(lines.to_pylist(), numbers.tolist(), strict=True)
        cells = [_row(_tokens(line), attributes, path, number) for line, number in every]
        rows = pa.array(cells, pa.list_(pa.large_string()))
    counts = pc.list_value_length(rows).to_numpy()
    if (counts != width).any():
        at = int((counts != width).argmax())
        raise _fault(path, numbers[at], f"has {counts[at]} values for {width} columns")
    columns = [
        _column(pc.list_element(rows, position), attribute, path, numbers, as_text)
        for position, attribute in enumerate(attributes)
    ]
    table = pd.concat(columns, axis=1, ignore_index=True)
    return table.set_axis([attribute.name for attribute in attributes], axis=1).set_axis(numbers)


def _fault(path: FilePath, line: int, problem: str, remedy: str = "correct it") -> JaxcredError:
    return JaxcredError(f"Line {line:,} of the ARFF file {file_name(path)} {problem}: {remedy}.")


def _tokens(line: str) -> list[str]:
    tokens = _TOKENS.findall(line)
    return tokens[:-1] if tokens and tokens[-1].startswith("%") else tokens


def _unquoted(token: str) -> str:
    if token[0] not in "'\"":
        return token
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), token[1:-1])


def _attribute(tokens: list[str], path: FilePath, line: int) -> _Attribute:
    kind = tokens[1].lower() if len(tokens) > 1 else ""
    if kind == "{" and tokens[-1] == "}":
        return _Attribute(_unquoted(tokens[0]), False, tokens[2:-1])
    if kind not in (*_NUMERIC, "string", "date"):
        remedy = "use numeric, string, date, or a list of labels in braces"
        raise _fault(path, line, f"declares a column of the type {quoted(kind)}", remedy)
    return _Attribute(_unquoted(tokens[0]), kind in _NUMERIC, None)


def _row(tokens: list[str], attributes: list[_Attribute], path: FilePath, line: int) -> list[str]:
    """A row's cells. A sparse one, `{0 1.5, 3 'a'}`, gives only some, each after its position."""
    if "'" in tokens or '"' in tokens:
        raise _fault(path, line, "has a quotation mark that is not closed")
    if "{" in tokens[1:]:
        raise _fault(path, line, "gives its row a weight in braces", "make the weights a column")
    if tokens[:1] != ["{"]:
        return tokens
    cells, positions = [attribute.omitted for attribute in attributes], tokens[1:-1:2]
    is_placed = all(re.fullmatch("[0-9]{1,9}", at) and int(at) < len(cells) for at in positions)
    if tokens[-1] != "}" or len(tokens) % 2 or not is_placed:
        raise _fault(path, line, "is no list of positions and values")
    for position, value in zip(positions, tokens[2:-1:2], strict=True):
        cells[int(position)] = value
    return cells


def _column(
    cells: pa.Array, attribute: _Attribute, path: FilePath, lines: np.ndarray, as_text: set[str]
) -> pd.Series:
    coded = pc.dictionary_encode(cells)
    codes, tokens = coded.indices.to_numpy(), coded.dictionary.to_pylist()
    texts = pd.Series(
        [None if token == "?" else _unquoted(token) for token in tokens], dtype=object
    )
    missing = texts.isna().to_numpy()
    if attribute.is_numeric and folded(attribute.name) in as_text:
        # R's 1e+05 is the id 100000.
        is_power = texts.str.fullmatch(r"[0-9](\.[0-9]+)?e\+[0-9]+", na=False)
        texts[is_power] = [spelling(float(text)) for text in texts[is_power]]
        return texts.take(codes).reset_index(drop=True)
    if attribute.is_numeric:
        # No id passes through a float. One that no integer holds is a label, as it is in a CSV.
        digits = texts.str.replace(r"^\+|\.0*$", "", regex=True)
        has_id = digits.str.fullmatch(r"-?[0-9]{16,}", na=False).any()
        written = (digits if has_id else texts)[~missing]
        if written.str.fullmatch(r"-?[0-9]{1,18}").all():
            whole = np.array([int(text) for text in digits.fillna("0")], np.int64)
            return integers(whole[codes], missing[codes])
        if has_id and written.str.fullmatch(r"-?[0-9]+|[0-9](\.[0-9]+)?e\+[0-9]+").all():
            return digits.take(codes).reset_index(drop=True)
        is_number = pd.to_numeric(texts, errors="coerce").notna() | (texts.str.lower() == "nan")
        wrong, expected = ~(missing | is_number.to_numpy()), "no number"
        values = widened(texts.mask(wrong).astype(float))
    elif attribute.labels is not None:
        labels = pd.Index(list(map(_unquoted, attribute.labels))).unique()
        places = labels.get_indexer(texts)
        wrong, expected = ~missing & (places < 0), "not among its labels"
        values = pd.Series(pd.Categorical.from_codes(places, labels))
    else:
        return texts.take(codes).reset_index(drop=True)
    if wrong.any():
        at = int(wrong[codes].argmax())
        problem = (
            f"has {quoted(texts[codes[at]])} for {quoted(attribute.name)}, which is {expected}"
        )
        raise _fault(path, lines[at], problem)
    return values.take(codes).reset_index(drop=True)
