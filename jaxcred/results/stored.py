"""What a result must provide to be saved and loaded."""

import os
from typing import TYPE_CHECKING, Any, ClassVar, Self

from jaxcred.support.exceptions import NoSuchMember
from jaxcred.support.refusals import refusal


class _Absent:
    """A method that most results have. One that lacks it refuses by name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: object, owner: type) -> Any:
        raise refusal(self._name, "other_result", NoSuchMember, kind=owner.__name__)


class Stored:
    """A table-level result.

    Its state is a dict with text keys, nested to any depth, of None, bools, numbers, text,
    lists, NumPy arrays, and pandas frames, series and indexes. The state is the file format:
    every later release must read it.
    """

    kind: ClassVar[str]

    if not TYPE_CHECKING:
        predict, premiums, update, explain = _Absent(), _Absent(), _Absent(), _Absent()

    def save(self, path: str | os.PathLike) -> None:
        """Write a versioned file that `jaxcred.load` opens. It holds no code.

        Parameters
        ----------
        path : str or path
            The file to write, by custom with the ending ".fit". An existing one is replaced.

        Examples
        --------
        >>> book = jc.datasets.motor()
        >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
        >>> fit.save("claims.fit")
        >>> jc.load("claims.fit").params.equals(fit.params)
        True
        """
        from jaxcred.results import archive  # slow to import

        archive.save(self.kind, self.state(), path)

    def state(self) -> dict[str, Any]:
        """Internal: what a file keeps of this result."""
        raise NotImplementedError

    def _repr_html_(self) -> str | None:
        """A notebook shows a result as its summary's tables."""
        return self.summary().html if hasattr(self, "summary") else None

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        """Internal: the result of a saved `state`, with a user's family or law as in `load`."""
        raise NotImplementedError
