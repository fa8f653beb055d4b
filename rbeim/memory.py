"""Refuse what cannot fit in memory, before any of it is allocated.

An allocation that is too large often succeeds, and the system kills the process much later, as the
pages are filled. The limits here are hard ones: what other programs hold just now does not count.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from rbeim.errors import InputError

NUMBER_BYTES = 8

_SMALL_BYTES = 2**26  # filling less than this is hardly slower than looking up the limits
_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_UNITS = ("bytes", "kB", "MB", "GB", "TB", "PB")


class TooLargeError(InputError, MemoryError):
    """A call needs more memory than it can have."""


def _in_words(size: int) -> str:
    """To three figures. An integer beyond the floats counts as a very large one of them."""
    figures, _, exponent = f"{min(size, 10**300):.2e}".partition("e")
    power = min(int(exponent) // 3, len(_UNITS) - 1)
    return f"{float(figures) * 10.0 ** (int(exponent) - 3 * power):.3g} {_UNITS[power]}"


def _group_limits(name: str, controller: str = "") -> Iterator[int]:
    """The numbers in the files of this name, in the process's control group and those above it.

    Version 1 of control groups has a tree for each controller, and version 2 one without a name.
    """
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = PurePosixPath(path.lstrip("/"))
            for folder in (group, *group.parents) if controller in controllers.split(",") else ():
                with suppress(OSError, ValueError):  # no such file, or "max"
                    yield int((_GROUPS / controller / folder / name).read_text())


def _limits(one_process: bool) -> Iterator[tuple[int, int, str]]:
    """For each limit: the bytes that this process has left under it, its bytes, and its name."""
    import psutil

    used = psutil.Process().memory_info()
    held = used.rss - getattr(used, "shared", 0)  # pages of files can be dropped
    swap, machine = psutil.swap_memory().total, psutil.virtual_memory().total
    yield machine + swap - held, machine, "this machine"
    group_swap = min([swap, *_group_limits("memory.swap.max")])
    for limit, beyond in (
        *((limit, group_swap) for limit in _group_limits("memory.max")),
        *((limit, swap) for limit in _group_limits("memory.limit_in_bytes", "memory")),
        *((limit, 0) for limit in _group_limits("memory.memsw.limit_in_bytes", "memory")),
    ):
        yield limit + beyond - held, limit, "the limit of this container or job (its cgroup)"
    if one_process and sys.platform == "linux":
        import resource

        for kind, taken, name in (
            (resource.RLIMIT_AS, used.vms, "the limit on address space (ulimit -v)"),
            (resource.RLIMIT_DATA, used.data, "the limit on data (ulimit -d)"),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - taken, limit, name


def require(size: int, what: str, *, one_process: bool = True, share: float | None = None) -> None:
    """Raise TooLargeError unless `size` more bytes can be had for `what`.

    Without `one_process` the bytes are spread over new processes, which each have their own ulimit.
    With a `share`, they may also take no more than that share of any limit, not counting swap.
    """
    if size < _SMALL_BYTES:
        return
    try:
        room, name = min(
            (left if share is None else min(left, int(share * whole)), name)
            for left, whole, name in _limits(one_process)
        )
    except OSError:  # a sandbox that hides the figures
        return
    if size > room:
        raise TooLargeError(
            f"{what} would need at least {_in_words(size)} of memory, "
            f"but {name} has room for {_in_words(max(room, 0))}"
        )


def require_trajectories(steps: int, dofs: int, copies: int = 1) -> None:
    """Room for that many arrays of shape (steps + 1, dofs)."""
    what = f"{steps:,} time steps of {dofs:,} dofs"
    what += f", which a build holds {copies} times over," if copies > 1 else ""
    require(NUMBER_BYTES * (int(steps) + 1) * int(dofs) * copies, what)


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn a failed allocation that nothing foresaw into a TooLargeError."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(f"{what} ran out of memory. {error}".strip()) from error
