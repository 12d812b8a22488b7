"""`fit.as_jax()`: a table's fit as pure JAX functions of its parameters and its data."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.as_jax import programs
from jaxcred.as_jax.arrays import Arrays, Given, Slots
from jaxcred.as_jax.given import checked_data, checked_effects, checked_params
from jaxcred.as_jax.new_rows import EncodedTable, encode
from jaxcred.as_jax.parameter_names import Params, Point
from jaxcred.as_jax.penalties import checked_penalties
from jaxcred.as_jax.refits import Refit, refit
from jaxcred.as_jax.source import Source, Static, is_traced
from jaxcred.as_jax.variances import checked_variances
from jaxcred.runtime.precision import in_float64
from jaxcred.solvers.settings import threefry_key
from jaxcred.tables.errors import JaxcredError, choose, warn


@jax.tree_util.register_pytree_node_class
class JaxModel:
    """A fit of `glm`, `glmm` or `hglm` as pure JAX functions. `as_jax` makes it.

    The functions take these by keyword, each in place of what was fitted:

    - `y`, `weights`, `offset`: a number, or an array like those in `data`.
    - `columns`: a dict of such, for any of the names in `columns`.

    The model is a pytree. It can be moved by `jax.device_put`, or be an argument of a jitted
    function, which then compiles once for all models of one structure and size. With `by=`, every
    array has a leading axis of books, and the functions are called under `jax.vmap`.

    Examples
    --------
    >>> import jax
    >>> import jaxcred as jc
    >>> book = jc.datasets.motor(500, 10)
    >>> fit = jc.glm("claims ~ age", book, "poisson", exposure="exposure")
    >>> with jax.enable_x64(True):
    ...     model = fit.as_jax()
    ...     decades = model.fit(columns={"age": model.columns["age"] / 10})
    >>> round(float(decades.beta[1]) / float(fit.params["age"]), 6)
    10.0
    >>> with jax.enable_x64(True):
    ...     at, new = model.params, model.encode(book.head(3))
    ...     values = model.log_likelihood(at), model.h_likelihood(at, model.effects)
    ...     means, rates = model.predict(at, new=new), model.premiums(at)
    ...     named, drawn = model.estimates(at), model.simulate(jax.random.key(0), at)
    >>> np.allclose(values, fit.llf), np.allclose(means, fit.predict()[:3]), drawn.shape
    (True, True, (500,))
    """

    def __init__(self, static: Static, arrays: Arrays, slots: Slots, numbers: Any) -> None:
        self._static, self._arrays, self._slots, self._numbers = static, arrays, slots, numbers

    def tree_flatten(self) -> tuple[tuple, Static]:
        """Internal: the model's arrays, and its structure."""
        return (self._arrays, self._slots, self._numbers), self._static

    @classmethod
    def tree_unflatten(cls, static: Static, children: tuple) -> "JaxModel":
        """Internal: the model with these arrays."""
        return cls(static, *children)

    @property
    def data(self) -> dict[str, Array]:
        """`y`, `weights` and `offset`, with an entry for each row of the fit's `predict()`.

        Under the log link, `offset` holds the log exposure too. A complement is no part of it.
        A book's padding has 0 in all three.
        """

        def of_book(arrays: Arrays, slots: Slots) -> dict[str, Array]:
            y, weights, offset = arrays.traced.problem.rows[:3]
            values = {"y": y, "weights": weights, "offset": offset - slots.known_offset}
            return {name: slots.by_row(each) for name, each in values.items()}

        return self._of_each(of_book)

    @property
    def columns(self) -> dict[str, Array]:
        """The numeric columns that `columns=` can replace, by name, with the rows of `data`.

        They are those that the model uses only as slopes, fixed or random, alone or in
        interactions, or as a family's `columns`.
        """
        return self._of_each(
            lambda arrays, slots: jax.tree.map(slots.by_row, arrays.columns.values)
        )

    @property
    def rows(self) -> Array:
        """For each entry of `data`, its position among the rows of the fit's `predict()`.

        A book's padding has −1, and whatever is given for it is ignored. So `values[book.rows]`
        takes a book's part of an array for the whole table.
        """
        return jnp.asarray(self._slots.position)

    @property
    def labels(self) -> pd.Index:
        """The label of each book of `as_jax(by=)`, in the order of the leading axis."""
        labels = self._source("labels").labels
        if labels is None:
            raise JaxcredError("The model is one book, and has no labels: use as_jax(by=).")
        first = np.asarray(self._slots.position)[..., 0].ravel()  # the books may be a selection
        return labels[self._static.source.book_of_row[first]]

    @property
    def params(self) -> Params:
        """The estimates as a dict of arrays, each free to take any real value.

        `params["beta"]` holds the coefficients, and `estimates` gives the meaning of the others.
        Every book has the pooled fit's: its own are those of its `fit()`.
        """
        return self._of_each(lambda arrays, _: programs.fitted_params(arrays))

    @property
    def effects(self) -> dict[str, Array]:
        """Each term's conditional modes, (levels, effects), in units of the term's spread."""

        def of_book(arrays: Arrays, slots: Slots) -> dict[str, Array]:
            effects = slots.by_level(arrays.traced.effects)
            return dict(zip(arrays.names.factors, effects, strict=True))

        return self._of_each(of_book)

    def log_likelihood(self, params: Params, **data: Any) -> Array:
        """The log-likelihood, with the effects integrated out as the fit did.

        Parameters
        ----------
        params : dict
            Like the model's `params`, or a refit's.
        **data
            Any of `y`, `weights`, `offset` and `columns`.

        Returns
        -------
        array
            One number. It is never the restricted or the penalised likelihood.
        """
        return programs.log_likelihood(*self._inputs(params, data))

    def h_likelihood(self, params: Params, effects: dict[str, Array], **data: Any) -> Array:
        """The log-density of the responses and the effects together, for a sampler.

        Parameters
        ----------
        params : dict
            Like the model's `params`, or a refit's.
        effects : dict of arrays
            Like the model's `effects`.
        **data
            Any of `y`, `weights`, `offset` and `columns`.

        Returns
        -------
        array
            One number, with all constants.
        """
        return programs.h_likelihood(*self._inputs(params, data), self._effects(effects))

    def predict(
        self, params: Params, *, effects: Any = None, new: EncodedTable | None = None, **data: Any
    ) -> Array:
        """Each row's expected response, exposure included, as in the fit's `predict`.

        Parameters
        ----------
        params : dict
            Like the model's `params`, or a refit's.
        effects : dict of arrays, optional
            For the means given these effects, where a new level's are 0. By default the means
            are posterior ones.
        new : EncodedTable, optional
            Other rows to predict, from `encode`. By default they are the fitted ones.
        **data
            Any of `y`, `weights`, `offset` and `columns`. They are always of the fitted rows,
            which give the effects' posterior: pass those that the refit had.

        Returns
        -------
        array
            An entry for each row.
        """
        inputs, slots = (*self._inputs(params, data), self._effects(effects)), self._slots
        if new is None:
            return slots.by_row(programs.predict(*inputs), slots.unpredicted)
        if not isinstance(new, EncodedTable):
            raise JaxcredError("new must be made by the model: pass new=model.encode(table).")
        is_ours = new._fit_number == self._numbers[0]
        if not (is_traced(is_ours) or is_ours):
            raise JaxcredError("new was encoded for another fit: use this model's encode.")
        means = programs.predict_new(*inputs, new, slots.pooled, slots.of_level)
        return jnp.where(is_ours, means, jnp.nan)

    def encode(self, table: Any, *, exposure: Any = None, offset: Any = None) -> EncodedTable:
        """Other rows as arrays, for `predict(params, new=...)`.

        It reads a table, so call it on the model itself, and not on a traced argument.

        Parameters
        ----------
        table : DataFrame or other table
            The rows, as the fit's `predict` takes them. They may have new groups, places and
            periods, and need no response.
        exposure, offset : str or array, optional
            By default, the columns that the fit used.

        Returns
        -------
        EncodedTable
        """
        return in_float64(encode)(self._source("encode"), table, exposure=exposure, offset=offset)

    def premiums(
        self, params: Params, group: str | None = None, *, effects: Any = None, **data: Any
    ) -> Array:
        """The column `premium` of the fit's `premiums(group)`, for one unit of exposure.

        Parameters
        ----------
        params : dict
            Like the model's `params`, or a refit's.
        group : str, optional
            As in the fit's `premiums`.
        effects : dict of arrays, optional
            For the means given these effects. By default the means are posterior ones.
        **data
            Any of `y`, `weights`, `offset` and `columns`.

        Returns
        -------
        array
            An entry for each line of the fit's table. It is NaN where a book has no rows.
        """
        inputs, groups = self._inputs(params, data), dict(self._static.structure.groups)
        if group is not None:
            choose("group", group, filter(None, groups))
        place, counts = groups[group], self._slots.line_counts
        count = self._static.line_count(place) if is_traced(counts) else int(counts[place])
        lines = self._slots.lines[place]
        found = programs.premiums(count, *inputs, self._effects(effects), lines)
        # Models that were stacked by hand may differ in their lines.
        return jnp.where(counts[place] == count, found, jnp.nan)

    def estimates(self, params: Params) -> Point:
        """The parameters under the names and in the units of the fit's result.

        Parameters
        ----------
        params : dict
            Like the model's `params`, or a refit's.

        Returns
        -------
        Point
            With `beta`, `params`, `cov_re`, `scale` and `extra`.
        """
        at, arrays = programs.unpack(*self._inputs(params, {})), self._arrays
        point = arrays.names.point(arrays.traced.model, params, at, self.premiums)
        if is_traced(self._numbers):  # the point may leave the trace, and needs the model then
            return replace(point, _premiums=JaxModel.premiums, _model=(self,))
        return point

    def simulate(self, key: Array, params: Params, **data: Any) -> Array:
        """New responses, with new effects for the groups. Smooths and maps stay as fitted.

        Parameters
        ----------
        key : JAX random key
            The same key gives the same responses.
        params : dict
            Like the model's `params`, or a refit's.
        **data
            Any of `y`, `weights`, `offset` and `columns`.

        Returns
        -------
        array
            Like `data["y"]`. A row without weight keeps its response.
        """
        if (drawing := self._static.structure.drawing) is None:
            raise self._static.source.undrawable or JaxcredError("The model cannot be simulated.")
        drawn = programs.simulate(*drawing, *self._inputs(params, data), threefry_key(key))
        return self._slots.by_row(drawn)

    def fit(self, *, penalties: Any = None, variance: Any = None, **data: Any) -> Refit:
        """The model fitted again by the same method, from the fitted values.

        A penalised or constrained model finds its own zeros, ties and bounds. Every argument may
        be traced, and the results have derivatives of any order in each.

        Parameters
        ----------
        penalties : dict, optional
            A number for any of the names in the fit's `penalties`. The other terms keep the fit's
            penalty, whether it was given or chosen.
        variance : dict, optional
            For any of the names in the fit's `cov_re`, the variance at which to hold that term, as
            in `hglm`: one number for an intercept, a smooth, a map or a series, and a matrix or
            its diagonal for random slopes. The others are estimated, unless the fit held them.
        **data
            Any of `y`, `weights`, `offset` and `columns`.

        Returns
        -------
        Refit
            Trust it only where it has `converged`.
        """
        given, arrays, structure = self._given(data), self._arrays, self._static.structure
        terms = arrays.names.factors, arrays.traced.model.terms, structure.lawless
        if variances := checked_variances(variance, *terms):
            given["variance"] = variances
        weights = checked_penalties(arrays.traced, list(structure.penalties), penalties)
        return refit(
            arrays, self._slots, given | ({} if weights is None else {"penalties": weights})
        )

    def check_precision(self) -> None:
        """Internal: warn, once for each model, if JAX computes in float32."""
        source = self._static.source
        if not (jax.config.values["jax_enable_x64"] or source.has_warned):
            source.has_warned = True
            warn(
                "JAX computes in float32, so this model's results have three or four digits: call "
                'jax.config.update("jax_enable_x64", True) for those of the fit.'
            )

    def __repr__(self) -> str:
        fit, shape = self._static.source.fit, np.shape(self._numbers)
        books = f", {shape[0]:,} books" if len(shape) > 1 else ""
        return f"<JaxModel: {fit.data.formula.text!r}, {fit.family.name}{books}>"

    def _of_each(self, function: Callable[[Arrays, Slots], Any]) -> Any:
        """The function's value for the one book, or with a leading axis for all of them."""
        for _ in range(self._numbers.ndim - 1):
            function = jax.vmap(function)
        return function(self._arrays, self._slots)

    def _source(self, member: str) -> Source:
        source, numbers = self._static.source, self._numbers
        if is_traced(numbers) or (np.asarray(numbers) != source.numbers).any():
            raise JaxcredError(
                f"{member} needs the table's fit, which JAX does not carry: use the model that "
                "as_jax returned, outside the transformed function."
            )
        return source

    def _given(self, data: Mapping[str, Any]) -> Given:
        if self._numbers.ndim > 1:
            raise JaxcredError(
                "The model has a leading axis of books: call its functions under jax.vmap, as in "
                "jax.vmap(lambda book: book.fit().beta)(books)."
            )
        self.check_precision()
        return checked_data(data, self._arrays, self._slots, self._static.source.fit)

    def _inputs(self, params: Params, data: Mapping[str, Any]) -> tuple[Arrays, Given, Params]:
        return self._arrays, self._given(data), checked_params(params, self._arrays)

    def _effects(self, effects: Any) -> programs.Effects | None:
        return None if effects is None else checked_effects(effects, self._arrays, self._slots)
