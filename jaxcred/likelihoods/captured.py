"""Families, links and laws whose functions close over traced values: see `solvers.closures`."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax

from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.layers import with_layer
from jaxcred.likelihoods.links import Link
from jaxcred.likelihoods.own_code import is_foreign
from jaxcred.likelihoods.tails import FromSurvival, Tails
from jaxcred.solvers.closures import Captured, Closure, bound, hoisted


class Capturing:
    """Inside `with`, the implicit derivatives take what has been captured for inputs."""

    def __init__(self, dtype: Any) -> None:
        self._number = jax.ShapeDtypeStruct((), dtype)
        self._captured: list[Captured] = []
        self._link = functools.cache(self._new_link)  # a kernel's link must stay the family's

    def family(self, family: Family) -> Family:
        self._captured += [value for _, value in family.fixed if isinstance(value, Captured)]
        if family.columns:  # which arrays refuse
            return family
        if family.layer is not None:
            layer = dataclasses.replace(family.layer, inner=self.family(family.layer.inner))
            return with_layer(family._replace(link=self._link(family.link)), layer)
        names, kernel, count = list(family.extra), family.kernel, len(self._captured)
        changes = {"link": self._link(family.link)}
        if kernel is None:
            changes["log_prob"] = self._function(family.log_prob, 3, names)
        else:
            changes["log_prob"] = changes["kernel"] = dataclasses.replace(
                kernel,
                link=self._link(kernel.link),
                varying=self._function(kernel.varying, 3, names),
                constant=self._function(kernel.constant, 2, names),
            )
        changes["given_variance"] = self._function(family.given_variance, 2, names)
        if family.tails and isinstance(given := family.tails.of_response, FromSurvival):
            changes["tails"] = Tails(FromSurvival(self._function(given.log_survival, 3, names)))
        names += ["weight"] * family.expects_weight
        changes["expectation"] = self._function(family.expectation, 1, names)
        return family._replace(**changes) if len(self._captured) > count else family

    def law(self, law: Law) -> Law:
        log_prob = self._function(law.log_prob, 2, [p.name for p in law.parameters])
        return law if log_prob is law.log_prob else dataclasses.replace(law, log_prob=log_prob)

    def _new_link(self, link: Link) -> Any:
        return Link(self._function(link.forward, 1), self._function(link.inverse, 1), link.name)

    def _function(self, function: Callable | None, count: int, names: Iterable[str] = ()) -> Any:
        """Of `count` numbers and these keywords. One that closes over nothing traced stays."""
        if function is None or not is_foreign(function):
            return function
        numbers = [self._number] * count
        pure, traced = hoisted(function, *numbers, **dict.fromkeys(names, self._number))
        if not traced:
            return function
        self._captured.append(closure := Closure(function, pure, traced))
        return closure

    def __enter__(self) -> None:
        self._scope = bound({each: each.values for each in self._captured})
        self._scope.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._scope.__exit__(*error)
