"""Reads the fixed list of cases, finds the pairs that it lacks, and as a script adds them."""

import itertools
import random
from pathlib import Path
from typing import NamedTuple

from . import estimates, rating, spellings, traced  # noqa: F401  # they fill USES
from .case import USES
from .choices import AXES, Choice
from .refusals import refusals

LIST = Path(__file__).with_name("cases.txt")
ALWAYS = ("estimates", "premiums")  # for every case that is fitted
QUICK_TO_COMPILE = ("poisson", "normal")
HEADING = """\
# When it runs; family, term, option, method and book; then its uses, beside estimates and premiums.
# "use!feature" is refused for that feature, and "fit!feature" is not fitted at all.
"""


class Line(NamedTuple):
    when: str  # "quick" or "slow"
    choice: Choice
    uses: dict[str, tuple[str, ...]]  # each with the features that refuse it

    def __str__(self):
        uses = [f"{use}!{'/'.join(why)}".rstrip("!") for use, why in self.uses.items()]
        return f"{self.when:5} {' '.join(self.choice)} : {' '.join(uses)}".rstrip()

    @property
    def every_use(self):
        return self.uses if "fit" in self.uses else dict.fromkeys(ALWAYS, ()) | self.uses


def read():
    lines = []
    for text in LIST.read_text().splitlines():
        if text and not text.startswith("#"):
            (when, *names), uses = (part.split() for part in text.split(":"))
            stated = (use.partition("!") for use in uses)
            uses = {use: tuple(filter(None, why.split("/"))) for use, _, why in stated}
            lines.append(Line(when, Choice(*names), uses))
    return lines


def stated(when, choice, uses):
    """The line with the refusals that the rules give."""
    if refusals(choice):
        return Line(when, choice, {"fit": refusals(choice)})
    return Line(when, choice, {use: refusals(choice, use) for use in uses if use != "fit"})


def pairs_in(choice, use=None):
    """A pair is two of (axis, name), in the order of the axes and with any use last."""
    named = list(zip(AXES, choice, strict=True))
    return (
        {(each, ("use", use)) for each in named} if use else set(itertools.combinations(named, 2))
    )


def covered(lines):
    """The pairs that are run, and those that are refused."""
    run, refused = set(), set()
    for line in lines:
        (refused if "fit" in line.uses else run).update(pairs_in(line.choice))
        for use, why in line.every_use.items():
            (refused if why else run).update(pairs_in(line.choice, use))
    return run, refused


def choices_with(pair):
    """Those that have the pair, the use if it names one, and whether any of them can be run."""
    held = dict(pair)
    names = ([held[axis]] if axis in held else table for axis, table in AXES.items())
    choices, use = (
        [c for c in map(Choice._make, itertools.product(*names)) if c.exists],
        held.get("use"),
    )
    fitted = [choice for choice in choices if not refusals(choice)]
    run = [choice for choice in fitted if not (use and refusals(choice, use))]
    return run or (fitted if use else choices), use, bool(run)


def lacking(lines):
    """Yields each pair that could run and does not, or that cannot and is not seen refused."""
    named = [[(axis, name) for name in table] for axis, table in (AXES | {"use": USES}).items()]
    axes = sorted(itertools.combinations(named, 2), key=lambda two: two[1][0][0] == "use")
    run, refused = covered(lines)
    for pair in itertools.chain.from_iterable(itertools.starmap(itertools.product, axes)):
        (axis, _), (other, name) = pair
        if pair not in run and (other != "use" or axis in USES[name].across):
            choices, _, can_run = choices_with(pair)
            if choices and (can_run or pair not in refused):
                yield pair
                run, refused = covered(lines)  # the caller may have added to them


def extended(lines):
    """Greedily: each added case or use brings as many new pairs as it can."""
    lines, rng = [stated(*line) for line in lines], random.Random(0)
    for pair in lacking(lines):
        (choices, use, can_run), (run, _) = choices_with(pair), covered(lines)
        listed = {line.choice: k for k, line in enumerate(lines)}
        slow = [c for c in choices if use and c in listed and lines[listed[c]].when == "slow"]
        choices = slow or [c for c in rng.sample(choices, len(choices)) if c not in listed]

        def worth(choice, use=use, can_run=can_run, run=run):
            wanted = USES[use].across if use else AXES
            new = sum(axis in wanted for (axis, _), _ in pairs_in(choice, use) - run)
            is_cheap = choice.family in QUICK_TO_COMPILE
            gain = new if can_run else -len(refusals(choice, use))
            return gain, is_cheap, -len(choice.effects), choice.book != "flat"

        best = max(choices, key=worth)
        if best in listed:
            lines[listed[best]] = stated("slow", best, [*lines[listed[best]].uses, use])
        else:
            lines.append(stated("slow", best, [use] if use else []))
    return lines


if __name__ == "__main__":
    LIST.write_text(HEADING + "".join(f"{line}\n" for line in extended(read())))
