"""The cache of kernels, on a toy. Each `fresh()` dispatcher starts as in a new process."""

import errno
import runpy
import warnings
from pathlib import Path

import numba
import numpy as np
import pytest

from rbeim.compiled import cache, kernel, kernels

SOURCE = "def total(values):\n    return values[0] + {} * values[1]\n"
VALUES = np.array([1.0, 10.0])


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes the toy kernel, in an installation and for a user that are both in `tmp_path`."""
    cache._shared_stamp()
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "installed")
    monkeypatch.setattr(cache, "failures", [])
    monkeypatch.setattr(kernels, "KERNELS", [])
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))

    def make(factor=2):
        (tmp_path / "toy.py").write_text(SOURCE.format(factor))
        return kernel(runpy.run_path(str(tmp_path / "toy.py"), run_name="__main__")["total"])

    return make


def compiles(toy, values=VALUES):
    """Whether the kernel had to be compiled to give the right answer."""
    assert toy(values) == 21
    return bool(toy.stats.cache_misses)


def refuse_writes(monkeypatch, folder, number):
    """Permissions would not bind root, so the calls themselves fail."""
    write, is_writable = Path.write_bytes, cache._is_writable

    def refusing(path, contents):
        if path.is_relative_to(folder):
            write(path, contents[:100])
            raise OSError(number, errno.errorcode[number])
        return write(path, contents)

    monkeypatch.setattr(Path, "write_bytes", refusing)
    monkeypatch.setattr(
        cache, "_is_writable", lambda path: not path.is_relative_to(folder) and is_writable(path)
    )


def flip_a_bit(contents):
    middle = len(contents) // 2
    return contents[:middle] + bytes([contents[middle] ^ 1]) + contents[middle + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda whole: whole[:-9], lambda _: b"garbage" * 99, flip_a_bit],
    ids=["empty", "truncated", "garbage", "one bit"],
)
def test_a_damaged_file_is_compiled_again_and_replaced(fresh, tmp_path, damage):
    assert compiles(fresh()) and not compiles(fresh())
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert compiles(fresh()) and not compiles(fresh())
    assert not cache.failures


def test_other_code_types_or_processors_are_never_served(fresh, monkeypatch):
    assert compiles(fresh())
    assert fresh(3)(VALUES) == 31
    assert compiles(fresh(), np.array([1, 10]))
    assert not compiles(fresh())
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_shared_stamp", lambda: b"a subroutine has changed")
        assert compiles(fresh())
    toy = fresh()
    monkeypatch.setattr(type(toy.targetctx.codegen()), "magic_tuple", lambda _: ("another",))
    assert compiles(toy)


@pytest.mark.parametrize("given", ["", "scratch"])
def test_a_read_only_installation_serves_its_kernels(fresh, tmp_path, monkeypatch, given):
    assert compiles(fresh())
    refuse_writes(monkeypatch, tmp_path / "installed", errno.EROFS)
    monkeypatch.setattr(numba.config, "CACHE_DIR", given and str(tmp_path / given))
    assert not compiles(fresh())
    integers = np.array([1, 10])
    assert compiles(fresh(), integers) and not compiles(fresh(), integers)
    assert len(list((tmp_path / (given or "home")).rglob("*.nbc"))) == 1


def test_a_full_disk_is_told_once_and_leaves_no_litter(fresh, tmp_path, monkeypatch):
    refuse_writes(monkeypatch, tmp_path, errno.ENOSPC)
    with pytest.warns(cache.CacheWarning, match="ENOSPC.*NUMBA_CACHE_DIR") as told:
        assert compiles(fresh()) and compiles(fresh())
    assert len(told) == 1
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["toy.py"]


def test_the_warning_stops_nothing_even_as_an_error(fresh, tmp_path, capsys):
    for name in ("installed", "home"):
        (tmp_path / name).write_text("a file where the folder should be")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert compiles(fresh())
    assert "cannot be kept" in capsys.readouterr().err


def test_a_numba_that_asks_more_of_a_cache_keeps_its_own(fresh, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.core.caching.NullCache, "a_new_duty", None, raising=False)
    assert compiles(fresh()) and not compiles(fresh())
    assert list(tmp_path.rglob("*.nbi"))
