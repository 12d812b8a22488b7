"""From a column's text to numbers, truth values or labels. Each distinct cell is read once."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcred.files.layout import MISSING, Cells
from jaxcred.files.text import setting
from jaxcred.files.typed import EXACT, integers
from jaxcred.tables.columns import levels, stray_words
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.labels import spelling

_SPACES = "[ '’\xa0\u202f\u2009]"
_OTHER = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> str:
    point, groups = re.escape(decimal), re.escape(_OTHER[decimal])
    whole = rf"\d+|[1-9]\d{{0,2}}(({groups}\d{{3}})+|({_SPACES}\d{{3}})+)"
    whole += r"|[1-9]\d?(,\d\d)+,\d{3}" * (decimal == ".")  # lakhs and crores
    return rf"^[-+]?((({whole})({point}\d*)?|{point}\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _replace(cells: pa.Array, pattern: str, by: str = "") -> pa.Array:
    return pc.replace_substring_regex(cells, pattern, by)


def unescape(cells: pa.Array) -> pa.Array:
    """Undo what keeps a label text in a spreadsheet: an apostrophe in front, or `="01000"`."""
    cells = _replace(cells, r'^="(\d+)"$', r"\1")
    return _replace(cells, r"^'('*\s*[=+\-@])", r"\1")


class Column:
    """A column's distinct cells, and under which decimal mark each is a number."""

    def __init__(self, name: str, cells: Cells, rows: np.ndarray, is_text: bool) -> None:
        self.name, self.rows, self.typed = name, rows, cells.typed
        coded = pc.dictionary_encode(cells.text)
        coded = coded.combine_chunks() if isinstance(coded, pa.ChunkedArray) else coded
        self.codes, self.cells = coded.indices.to_numpy(), coded.dictionary
        self.missing = _matches(self.cells, MISSING)
        self.bare, self.unit = self._without_unit()
        self.valid = {mark: _matches(self.bare, _number_pattern(mark)) for mark in _OTHER}
        self.figures = self.valid["."] | self.valid[","]
        # Leading zeros mark a code, and so do more digits than an integer holds.
        self.is_code = is_text or _matches(self.cells, r"^(0\d+|\d{19,})$").any()
        self.is_numeric = not self.is_code and (self.figures | self.missing).all()
        self.is_numeric &= self.figures.any() or self.typed is not None

    def _without_unit(self) -> tuple[pa.Array, str]:
        """The cells without a percent or currency sign that the column uses throughout."""
        cells = self.cells
        if _matches(cells, "[０-９]").any():  # full-width digits
            cells = pa.array([unicodedata.normalize("NFKC", cell) for cell in cells.to_pylist()])
        cells = _replace(_replace(cells, "^[−–]", "-"), r"^([\d., ]*[.,]\d+)-$", r"-\1")
        cells = _replace(cells, r"^\(([^()]*\d[^()]*)\)$", r"-\1")  # an accountant's minus
        signed = cells.filter(_matches(cells, "[%$€£¥]"))
        units = set(pc.unique(_replace(signed, "[^%$€£¥]")).to_pylist())
        digits = _matches(cells, r"\d").sum()
        if len(units) != 1 or (units == {"%"} and (len(signed) < digits or self.typed is not None)):
            return cells, ""
        return _replace(cells, f"{_SPACES}?[%$€£¥]{_SPACES}?"), units.pop()

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell of this column leaves no doubt about."""
        return {mark for mark in _OTHER if (self.valid[mark] & ~self.valid[_OTHER[mark]]).any()}

    def _example(self, among: np.ndarray) -> str:
        row = int(among[self.codes].argmax())
        return f"{quoted(self.cells[int(self.codes[row])].as_py())} in row {self.rows[row]:,}"

    def decimal_mark(self, seen: set[str], separator: str | None) -> str:
        """This column's mark, or else the file's, which the other columns have `seen`."""
        marks = self.marks
        remedy = f"set the decimal mark, {setting('decimal', '.')} or {setting('decimal', ',')}"
        if len(marks) == 2:
            point, comma = (self._example(self.valid[m] & ~self.valid[_OTHER[m]]) for m in _OTHER)
            raise JaxcredError(
                f"Column {quoted(self.name)} writes numbers in two ways, {point} and {comma}: "
                f"correct one, or keep it as labels with {setting('text', self.name)}."
            )
        if marks:
            return marks.pop()
        doubtful = self.figures & _matches(self.bare, "[.,]")
        if not doubtful.any():
            return "."
        has_comma = (doubtful & _matches(self.bare, ",")).any()
        if separator == "," and not has_comma:  # as every program writes it
            seen = seen | {"."}
        if len(seen) == 1:
            return next(iter(seen))
        problem = (
            f"Column {quoted(self.name)} has {self._example(doubtful)}, "
            "where the mark could set off decimals or thousands"
        )
        if seen or separator == ";" or (has_comma and separator != ","):
            raise JaxcredError(f"{problem}: {remedy}.")
        warn(f"{problem}, and was read with '.' as the decimal mark: {remedy}.")
        return "."

    def _plain(self, mark: str) -> pa.Array:
        """The numbers as Python writes them, and null for the other cells."""
        digits = _replace(self.bare, rf"^\+|{_SPACES}|{re.escape(_OTHER[mark])}")
        return pc.if_else(self.valid[mark], _replace(digits, ",", "."), None)

    def numbers(self, mark: str) -> pd.Series:
        wrong = self.figures & ~self.valid[mark]
        if wrong.any():
            raise JaxcredError(
                f"Column {quoted(self.name)} has {self._example(wrong)}, which is no number with "
                f"{quoted(mark)} as the decimal mark: correct it, use "
                f"{setting('decimal', _OTHER[mark])}, or keep it with {setting('text', self.name)}."
            )
        plain = self._plain(mark)
        if self.unit != "%" and (whole := self._whole_numbers(plain)) is not None:
            return whole
        values = plain.cast(pa.float64()).to_numpy(zero_copy_only=False)[self.codes]
        if self.typed is None:
            return pd.Series(values / 100 if self.unit == "%" else values)
        if pd.api.types.infer_dtype(self.typed) not in (
            "floating",
            "integer",
            "mixed-integer-float",
        ):
            return self._dates() if np.isnan(values).all() else self.labels()
        values = np.where(self.typed.isna(), values, self.typed.to_numpy(float, na_value=np.nan))
        whole = (np.abs(values) < EXACT).all() and (values == np.round(values)).all()
        return pd.Series(values.astype(np.int64) if whole else values)

    def _whole_numbers(self, plain: pa.Array) -> pd.Series | None:
        """The column without a float on the way, if it is all integers or has a long id."""
        digits = pc.fill_null(plain, "")
        if self.typed is None and _matches(digits, r"^-?\d{1,18}$").all():
            return pd.Series(plain.cast(pa.int64()).to_numpy()[self.codes])
        if not _matches(digits, r"^-?\d{16,}(\.0*)?$").any():
            return None
        digits = _replace(digits, r"\.0*$")
        texts = self.labels(digits)
        if not texts.dropna().astype(str).str.fullmatch(r"-?\d{1,18}").all():
            return None if _matches(digits, r"\.\d+$").any() else texts
        return integers(np.array(list(map(int, texts.fillna("0")))), texts.isna().to_numpy())

    def check_digits(self) -> None:
        """Warn of long numbers that a spreadsheet has rounded, since they are nearly always ids."""
        rounded = _matches(self.cells, r"^\d[.,]\d+[eE]\+?(1[5-9]|2\d)$")[self.codes]
        if self.typed is not None:
            sizes = np.array([abs(x) if isinstance(x, float) else 0.0 for x in self.typed])
            long = (sizes >= 1e15) & (sizes < 1e30)
            if (sizes[long] >= EXACT).any() or not (sizes[long] % 10).any():
                rounded = rounded | long
        if rounded.any():
            rows = listing(self.rows[rounded][:5].tolist(), int(rounded.sum()))
            warn(
                f"Column {quoted(self.name)} has numbers of over 15 digits in row {rows}, which "
                "were rounded when the file was saved: if they are ids, export them as text."
            )

    def _dates(self) -> pd.Series:
        is_date = pd.api.types.infer_dtype(self.typed) in ("date", "datetime")
        return pd.to_datetime(self.typed) if is_date else self.labels()

    def labels(self, cells: pa.Array | None = None) -> pd.Series:
        cells = unescape(self.cells if cells is None else cells)
        # Not pyarrow's normaliser: below version 26 it decomposes accents when asked for NFC.
        if not pc.all(pc.string_is_ascii(cells)).as_py():
            cells = pa.array(map(spelling, cells.to_pylist()), cells.type)
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
        values = cells.take(self.codes).to_pandas()
        if self.typed is None:
            return values
        return values.mask(self.typed.notna(), self.typed.map(spelling, na_action="ignore"))

    def others(self, decimal: str | None) -> pd.Series:
        """A column that is not all numbers: truth values, or labels."""
        if self.is_code:
            return self.labels()
        truth = _matches(self.cells, "(?i)^true$")
        known = truth | _matches(self.cells, "(?i)^false$")
        if self.typed is None and known.any() and (known | self.missing).all():
            values = pd.Series(truth[self.codes])
            return values if known.all() else values.astype("boolean").where(known[self.codes])
        if not self.figures.any() and self.typed is None:
            return self.labels()
        # With its numbers spelled plainly, a later message can point at the word alone.
        mark = decimal or max(self.marks, default=".")
        spelled = pc.if_else(self.missing, "", pc.coalesce(self._plain(mark), self.cells))
        values = self.labels(spelled)
        stray = stray_words(levels(values))
        if not stray.any():
            return self.labels()
        rows = listing(self.rows[stray][:5].tolist(), int(stray.sum()))
        warn(
            f"Column {quoted(self.name)} holds numbers, but text such as "
            f"{quoted(values[stray].iloc[0])} in row {rows}"
            f": correct it, or mark the column as labels with {setting('text', self.name)}."
        )
        return values if self.marks - {"."} or self.unit else self.labels()
