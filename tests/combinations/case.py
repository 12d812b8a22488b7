"""A case's book, its fit and its reference, and the table of the uses."""

import os
import zlib
from functools import cached_property, partial

import numpy as np

import jaxcred as jc

from .books import policies
from .choices import AXES, METHODS, OPTIONS
from .families import FAMILIES, LINKS, parameter_link
from .reference import Reference, estimates_of
from .terms import TERMS

USES = {}


def use(check=None, across=tuple(AXES)):
    """Names a check of one use of a fit. It gets the `Case` and a folder.

    A use that is slow to compile may be paired with just the axes `across`.
    """
    if check is None:
        return partial(use, across=across)
    USES[check.__name__], check.across = check, across
    return check


class Case:
    def __init__(self, choice):
        self.choice, self.traits, self.effects = choice, choice.traits, choice.effects
        self.family, self.option = FAMILIES[choice.family], OPTIONS[choice.option]
        term, method = TERMS[choice.term], METHODS[choice.method]
        self.function = getattr(jc, method.function)
        self.formula = " + ".join(filter(None, ["y ~ x", self.option.text, term.text]))
        self.arguments = self.family.sizes | self.option.arguments | method.arguments
        self.arguments |= {} if self.has("glm") else term.options
        self.part = next(iter(self.family.truth)) if self.option.part else None
        if self.part:
            self.arguments["formulas"] = {self.part: self.option.part}

    def has(self, traits):
        """Whether it has any of these traits."""
        return not self.traits.isdisjoint(traits.split())

    def says(self, *codes):
        return any(note.code in codes for note in self.fit.notes)

    def rng(self, stream=0):
        seed = int(os.environ.get("JAXCRED_SEED", "0"))
        return np.random.default_rng([seed, stream, zlib.crc32(str(self.choice).encode())])

    def sizes(self, rows):
        """The rows' exposures and weights."""
        columns = (self.family.sizes.get(name) for name in ("exposure", "weights"))
        return [rows[name].to_numpy(float) if name else np.ones(len(rows)) for name in columns]

    @cached_property
    def book(self):
        rng, family, is_flat = self.rng(), self.family, self.choice.book == "flat"
        book, inverse = policies(rng), LINKS[family.link][1]
        level = {"log": 1.1, "logit": -0.4, "identity": 5.0}[family.link]
        book["current"] = inverse(level + book["shift"])
        eta = level + 0.2 * book.x + 0.3 * (book.usage == "taxi")
        if self.option.penalty:
            eta += np.array([0, -0.1, 0.3, 0.3])[book.band]
        if self.choice.option in ("offset", "complement"):
            eta += book["shift"]
        etas = [eta.to_numpy(), 0.3 * book.x.to_numpy() * ("x" in self.option.part)]
        for each in () if is_flat else self.effects:
            Z = each.lay_out(book, book)(**each.truth)
            u = rng.normal(size=Z.shape[1])
            etas[each.predictor] = etas[each.predictor] + Z @ (u / np.sqrt(np.mean(u**2)))
        named = family.truth | (family.limit if is_flat and not self.part else {})
        if self.part:
            to_free, back = parameter_link(self.part)
            named[self.part] = back(to_free(named[self.part]) + etas[1])
        exposure, weights = self.sizes(book)
        return book.assign(y=family.draw(rng, exposure * inverse(etas[0]), weights, **named) * 1.0)

    def fit_to(self, book, formula=None, **changed):
        arguments = self.arguments | changed
        return self.function(formula or self.formula, book, self.choice.family, **arguments)

    @cached_property
    def fit(self):
        return self.fit_to(self.book)

    @cached_property
    def means(self):
        return self.fit.predict()

    @cached_property
    def reference(self):
        return Reference(self, self.book)

    @cached_property
    def estimates(self):
        return estimates_of(self, self.fit)

    @cached_property
    def posterior(self):
        return self.reference.posterior(self.estimates)
