"""A batch of searches runs in turn on a CPU, and gives what each search gives alone."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_array_equal

from jaxcred.solvers.batches import one_at_a_time

STARTS, LIMITS = jnp.array([1.0, 3.0, 50.0]), jnp.array([10.0, 100.0])


def doubled(start, limit):
    return one_at_a_time(lambda: jax.lax.while_loop(lambda x: x < limit, lambda x: 2 * x, start))


def test_nested_batches_give_each_searchs_result():
    found = jax.vmap(jax.vmap(doubled, (0, None)), (None, 0))(STARTS, LIMITS)
    assert_array_equal(found, [[16, 12, 50], [128, 192, 100]])


def test_autodiff_sees_a_constant():
    slopes = jax.grad(lambda x: x @ jax.vmap(doubled, (0, None))(x, 10.0))(STARTS)
    assert_array_equal(slopes, [16, 12, 50])


def test_only_a_cpu_takes_them_in_turn():
    batch = jax.jit(jax.vmap(doubled, (0, None)))
    loops = [
        jax.export.export(batch, platforms=[name])(STARTS, np.float32(10))
        .mlir_module()
        .count("stablehlo.while")
        for name in ("cpu", "cuda")
    ]
    assert loops == [2, 1]


def test_a_search_with_constants_runs_under_a_batch_of_conditions():
    def shifted(start):
        return one_at_a_time(lambda: start + np.array([1.0, 2.0], np.float32))

    def either(start):
        return jax.lax.cond(start > 2, shifted, lambda _: jnp.zeros(2, jnp.float32), start)

    assert_array_equal(jax.vmap(either)(STARTS), [[0, 0], [4, 5], [51, 52]])


def test_other_devices_get_the_same_results(monkeypatch):
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda x, cpu, default: (cpu(x), default(x))[1]
    )
    nested = jax.vmap(jax.vmap(doubled, (0, None)), (None, 0))
    for run in (nested, jax.jit(nested)):
        assert_array_equal(run(STARTS, LIMITS), [[16, 12, 50], [128, 192, 100]])
    assert_array_equal(jax.jit(jax.vmap(doubled, (0, None)))(STARTS, 10.0), [16, 12, 50])
