"""Compiled programs are reused, kept on disk, and never stale."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxcred as jc
from jaxcred.likelihoods import own_code
from jaxcred.runtime import compiled, store

BOOK = jc.datasets.motor(900, 10)
SETTING = {"factor": 1.0}


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """What is compiled from now on, with nothing in memory and an empty folder."""
    monkeypatch.setenv("JAXCRED_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiled, "_programs", {})
    made, compile_ = [], compiled._compile
    monkeypatch.setattr(compiled, "_compile", lambda *given: made.append(1) or compile_(*given))
    return made


def rate(family="poisson"):
    compiled._programs.clear()  # as in a new process
    return jc.glm("claims ~ age", BOOK, family).params.tolist()


def test_another_formula_or_table_compiles_nothing(compilations):
    def use(terms, book):
        fit = jc.glmm(f"claims ~ {terms}", book, "poisson", exposure="exposure")
        return fit.summary(), fit.premiums(), fit.predict(book.head(7))

    use("age + (1 | region)", BOOK)
    first = len(compilations)
    use("usage * area + poly(age, 2) + (1 | region)", BOOK.head(700))
    assert len(compilations) == first > 0


def test_a_stored_program_is_loaded_without_tracing(compilations, monkeypatch):
    first, count = rate(), len(compilations)
    monkeypatch.setattr(compiled.jax, "jit", None)
    assert rate() == first and len(compilations) == count
    assert store.folder().stat().st_mode & 0o077 == 0


def damage(folder):
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-9] + b"something")


FAULTS = {
    "damaged": lambda folder, patch: damage(folder),
    "open folder": lambda folder, patch: folder.chmod(0o777),
    "open files": lambda folder, patch: [path.chmod(0o666) for path in folder.iterdir()],
    "other owner": lambda folder, patch: patch.setattr(os, "geteuid", lambda: os.getuid() + 1),
    "other source": lambda folder, patch: patch.setattr(compiled, "_installation", lambda: "newer"),
    "off": lambda folder, patch: patch.setenv("JAXCRED_CACHE", ""),
    "no folder": lambda folder, patch: patch.setenv("JAXCRED_CACHE", f"{next(folder.iterdir())}/x"),
}


@pytest.mark.skipif(os.name == "nt", reason="permissions differ")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_costs_only_a_compilation(compilations, monkeypatch, fault):
    first, count = rate(), len(compilations)
    FAULTS[fault](store.folder(), monkeypatch)
    assert rate() == first and len(compilations) == 2 * count


def test_a_full_disk_leaves_nothing_behind(compilations, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(store.os, "replace", full)
    assert np.isfinite(rate()).all() and not list(store.folder().iterdir())


def test_the_longest_unused_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 3500)
    for age, key in enumerate("abc"):
        store.write(tmp_path, key, bytes(1000))
        os.utime(next(tmp_path.glob(f"{key}.*")), (age, age))
    store.read(tmp_path, "a")
    store.write(tmp_path, "d", bytes(1000))
    assert [key for key in "abcd" if store.read(tmp_path, key)] == ["a", "c", "d"]


def scaled(y, mean, weight):
    return weight * (SETTING["factor"] * y * jnp.log(mean) - mean)


def test_a_users_function_is_known_by_what_it_computes(compilations, monkeypatch):
    family = jc.Family(scaled)
    first, count = rate(family), len(compilations)
    assert rate(jc.Family(lambda *given: scaled(*given))) == first and len(compilations) == count
    jc.glm("claims ~ age", BOOK, family)
    monkeypatch.setitem(SETTING, "factor", 2.0)
    with pytest.warns(jc.JaxcredWarning, match="100% over"):
        doubled = jc.glm("claims ~ age", BOOK, family).params
    np.testing.assert_allclose(doubled, [first[0] + np.log(2), first[1]], rtol=1e-7)


def test_every_static_value_is_in_the_key():
    powers = [jc.family("tweedie", power=power) for power in (1.5, 1.5 + 1e-12)]
    links = [jc.family("gamma", link) for link in ("log", "identity", "inverse", "sqrt", "probit")]
    renamed = [jc.Link(link.link.forward, link.link.inverse) for link in links]
    described = {repr(own_code.describe(value)) for value in (*powers, *links, *renamed)}
    assert len(described) == 12
    with pytest.raises(own_code.Foreign):
        own_code.describe(jc.Family.from_variance(lambda mean: mean))


def test_an_unknown_option_is_dropped_alone(compilations, monkeypatch):
    monkeypatch.setattr(compiled, "_unknown_options", set())
    monkeypatch.setitem(compiled.QUICK, "xla_no_such_option", True)
    assert compiled.compiled(jnp.cumsum)(np.ones(3, "float32")).tolist() == [1, 2, 3]
    assert "xla_no_such_option" in compiled._unknown_options
    assert "xla_backend_optimization_level" not in compiled._unknown_options


@pytest.fixture
def jaxs_own_cache(tmp_path):
    settings = {
        "jax_compilation_cache_dir": str(tmp_path / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    for values in (settings, before):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        if values is settings:
            yield


def test_a_program_from_jaxs_own_cache_is_not_stored(compilations, jaxs_own_cache):
    """It would load, and then fail to run."""
    first = rate()
    assert list(store.folder().iterdir())
    shutil.rmtree(store.folder())
    assert rate() == first and not list(store.folder().iterdir())


def test_a_density_with_a_large_table_is_stored_under_that_table(compilations):
    def family(factor):
        table = np.full(5000, factor)
        return jc.Family(lambda y, mean, w: w * (y * jnp.log(mean) - jnp.mean(table) * mean))

    first, count = rate(family(1.0)), len(compilations)
    assert rate(family(1.0)) == first and len(compilations) == count
    np.testing.assert_allclose(rate(family(1.01)), [first[0] - np.log(1.01), first[1]], rtol=1e-7)


def test_without_ownership_bits_only_the_users_profile_is_trusted(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "geteuid", raising=False)
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "me")
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path / "local"))
    for name, is_trusted in [("me/x", True), ("local/x", True), ("me/../all", False)]:
        monkeypatch.setenv("JAXCRED_CACHE", str(tmp_path / name))
        assert (store.folder() is not None) == is_trusted


UPGRADE = """
import pathlib, sys, jaxcred as jc
from jaxcred.runtime import store
def stored(family):
    jc.glm("y ~ 1", {"y": [1, 2, 4]}, family)
    return len(list(store.folder().iterdir()))
before = stored("poisson") if sys.argv[1] == "late" else 0
with pathlib.Path(jc.__file__).with_name("limited_fluctuation.py").open("a") as file:
    file.write("# newer")
jc.limited_fluctuation
print(before, stored("gamma"))
"""


@pytest.mark.slow
@pytest.mark.parametrize("when", ["early", "late"])
def test_nothing_is_stored_once_the_source_has_changed_under_the_process(tmp_path, when):
    shutil.copytree(Path(jc.__file__).parent, tmp_path / "jaxcred")
    env = os.environ | {"JAXCRED_CACHE": str(tmp_path / "cache")}
    command = [sys.executable, "-c", UPGRADE, when]
    said = subprocess.check_output(command, cwd=tmp_path, env=env, text=True)
    before, after = map(int, said.split())
    assert after == before and (before > 0) == (when == "late")


SIMULATE = """
import sys, jaxcred as jc
print(jc.glm("y ~ 1", {"y": [0, 1] * 50}, sys.argv[1]).simulate(20).to_numpy().mean())
"""


@pytest.mark.slow
def test_a_new_sampler_follows_a_program_from_the_disk(tmp_path):
    env = os.environ | {"JAXCRED_CACHE": str(tmp_path)}
    for family in ("binomial", "poisson"):
        said = subprocess.check_output([sys.executable, "-c", SIMULATE, family], env=env, text=True)
        assert float(said) == pytest.approx(0.5, abs=0.06)
