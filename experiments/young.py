"""Young (1996), "Credibility and persistency": her results, corrected, beside ours."""

import jax
import numpy as np

from jaxcred import bayes
from jaxcred import persistency as p


def show(name, ours, paper):
    print(f"{name:52}{float(ours):15.6f}{paper:15.6f}{float(ours) - paper:11.1e}")


def rules(section, risk, keep, n, slope, even, level):
    """`even` and `level` are the paper's intercepts at which UG = 0 and B = 1."""
    load = 1 / keep.sensitivity
    show(f"Proposition {section}.1, x̄ = 3", p.premium(risk, keep, 3, n), load + even + 3 * slope)
    bound = p.best_rule(risk, keep, n, 2 * load, min_gain=0)
    show(f"Proposition {section}.2, intercept", bound.intercept, even)
    show(f"Proposition {section}.2, slope", bound.slope, slope)
    show(f"Proposition {section}.3", p.best_rule(risk, keep, n, min_business=1).intercept, level)


def slope_in_lambda(risk, keep, n):
    def price(sensitivity):
        return p.premium(risk, p.Exponential(keep.base, sensitivity, keep.own_weight), 3, n)

    return jax.grad(price)(keep.sensitivity)


def normal():
    risk, keep = bayes.NormalNormal(1000, 250, 250), p.Exponential(1.5, 0.01, 0.75)
    for name, own_weight, z in (("(2.3a)", 0, 0.5), ("(2.3b)", 1, 0.75)):
        rule = p.best_rule(risk, p.Linear(1, 0.005, own_weight), 1)
        show(f"Taylor's {name}, intercept", rule.intercept, 1000 * (1 - z) + 100)
        show(f"Taylor's {name}, slope", rule.slope, z)
    rules(6, risk, keep, 1, 0.5, 500.3125, 500.390625 + 100 * np.log(1.5))
    show("Derivative in λ", slope_in_lambda(risk, keep, 1), -1e4 + 31.25)
    low, high = p.volume_value_range(risk, keep, 1, min_gain=25, min_business=1.1)
    show("Example: UG at h = 0", p.best_rule(risk, keep, 1).gain, 55.225)
    show("Example: h at B = 1", p.best_rule(risk, keep, 1, min_business=1).volume_value, 59.3754)
    show("Example: h at B = 1.1 (misprinted as 68.939)", low, 68.9064)
    show("Example: h at UG = 25", high, 79.5719)
    for slope in (0.0, 1.0):
        book = p.next_book(risk, keep, 500, slope, 1)
        show(f"Lemma 6.4, Proposition 6.5: mean at b = {slope}", book.mean, 1002.5 - 2.5 * slope)
        show(f"Proposition 6.6: variance at b = {slope}", book.total_variance, 500)


def poisson():
    risk, keep, room = bayes.PoissonGamma(3, 2), p.Exponential(1.2, 0.5, 0.4), 3.7
    level = 2 * np.log(1.2) + 6 * np.log(2 / (room - 2 * np.exp(-0.25 * (2 / room - 0.4))))
    rules(7, risk, keep, 2, 2 / room, 3 / room, level)
    show("Derivative in λ", slope_in_lambda(risk, keep, 2), -4 + 0.6 * 9 / room**2)
    for slope in (0.0, 1.0):
        book, rate = p.next_book(risk, keep, 1, slope, 1), 2.7 - np.exp(0.2 - 0.5 * slope)
        show(f"Lemma 7.4, Proposition 7.5: mean at b = {slope}", book.mean, 3 / rate)
        variance = 3 / rate + 3 / rate**2
        show(f"Proposition 7.6: variance at b = {slope}", book.total_variance, variance)


def main():
    print(f"{'':52}{'jaxcred':>15}{'paper':>15}{'gap':>11}")
    with jax.enable_x64(True):
        normal()
        poisson()


if __name__ == "__main__":
    main()
