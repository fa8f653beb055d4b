"""Compile an FMU's sources to a shared library: with the system's compiler, or else with Zig's."""

import os
import platform
import shlex
import shutil
import struct
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from rbeim.errors import InputError, RbeimError, unknown

# By FMI 2.0's name for each platform: the suffix of a library, and Zig's name for the system.
PLATFORMS = {
    "linux64": (".so", "linux-gnu"),
    "win64": (".dll", "windows-gnu"),
    # 11.0 is the first release for Apple silicon. Without it, Zig asks for a late one.
    "darwin64": (".dylib", "macos.11.0"),
}
_EXTRA = "pip install 'rbeim[fmu]'"
_FLAGS = (
    "-std=c99",
    "-O2",
    "-shared",
    "-fPIC",
    "-fvisibility=hidden",
    "-DFMI2_OVERRIDE_FUNCTION_PREFIX",
)
_LONGEST_COMPLAINT = 2000  # characters of a compiler's, in a message
_UNIVERSAL, _PAGE_BITS = 0xCAFEBABE, 14  # a library for several processors, on macOS


def _own_platform() -> str | None:
    name = {"linux": "linux64", "win32": "win64", "darwin": "darwin64"}.get(sys.platform)
    return name if sys.maxsize > 2**32 else None


def chosen(platforms: str | Sequence[str] | None) -> list[str]:
    """The names, checked. None stands for this machine."""
    if platforms is None and not (platforms := _own_platform()):
        raise InputError(f"FMI 2.0 has no name for this platform: choose among {[*PLATFORMS]}")
    if not isinstance(platforms, Sequence):
        raise InputError(f"platforms must be a list of names, not {platforms!r:.80}")
    names = [platforms] if isinstance(platforms, str) else platforms
    for name in names:
        if not isinstance(name, str) or name not in PLATFORMS:
            raise InputError(unknown("platform", name, PLATFORMS))
    return list(dict.fromkeys(names))


def _headers() -> Path:
    """The folder in which FMPy keeps the standard's headers."""
    if (found := find_spec("fmpy")) and found.origin:
        for header in Path(found.origin).parent.rglob("fmi2Functions.h"):
            return header.parent
    raise RbeimError(f"an FMU's binary needs the standard's headers, which come with {_EXTRA}")


def _system_compiler() -> list[str]:
    """The words of its command, or none."""
    if not (given := os.environ.get("CC", "").strip()):
        return [found for name in ("cc", "gcc", "clang") if (found := shutil.which(name))][:1]
    words = [given]
    if not shutil.which(given):
        with suppress(ValueError):  # a quote that is not closed
            words = shlex.split(given, posix=os.name != "nt")
    if not (found := shutil.which(words[0])):
        raise RbeimError(
            f"the compiler {given!r} that CC names was not found; without CC, "
            f"the one from {_EXTRA} would serve"
        )
    return [os.path.abspath(found), *words[1:]]  # it runs in another folder


def commands(name: str) -> list[list[str]]:
    """The compiler for a platform, once for each processor that its library serves."""
    is_own, headers = name == _own_platform(), f"-I{_headers()}"
    if is_own and (own := _system_compiler()):
        return [[*own, *_FLAGS, headers]]
    if not find_spec("ziglang"):
        cause = (
            "no C compiler was found" if is_own else f"a binary for {name} needs a cross-compiler"
        )
        raise RbeimError(f"{cause}; one comes with {_EXTRA}")
    is_arm = is_own and platform.machine().lower() in ("arm64", "aarch64")
    processors = (
        ["x86_64", "aarch64"] if name == "darwin64" else ["aarch64" if is_arm else "x86_64"]
    )
    zig = [sys.executable, "-m", "ziglang", "cc", *_FLAGS, "-s", headers]
    return [[*zig, "-target", f"{each}-{PLATFORMS[name][1]}"] for each in processors]


def _universal(libraries: list[bytes]) -> bytes:
    """Mach-O libraries in one file: a table of their processors and places, and then each."""
    table, body, page = struct.pack(">II", _UNIVERSAL, len(libraries)), b"", 1 << _PAGE_BITS
    for library in libraries:
        body += bytes(-len(body) % page)
        processor = struct.unpack_from("<II", library, 4)
        table += struct.pack(">5I", *processor, page + len(body), len(library), _PAGE_BITS)
        body += library
    return table.ljust(page, b"\0") + body


def library(file: Path, compilers: list[list[str]], sources: Sequence[str]) -> bytes:
    """The shared library that knows itself by the name of `file`, from the `sources` beside it."""
    made = []
    for compiler in compilers:
        failure = f"{compiler[0]} could not compile the FMU's {file.name}"
        try:
            done = subprocess.run(
                [*compiler, *sources, "-o", file.name, "-lm"],
                cwd=file.parent, capture_output=True, text=True, errors="replace", check=False,
            )  # fmt: skip
        except OSError as error:
            raise RbeimError(f"{failure}: {error.strerror}") from None
        if done.returncode or not file.is_file():
            said = (done.stderr or done.stdout).strip()[-_LONGEST_COMPLAINT:]
            raise RbeimError(f"{failure}, and ended with status {done.returncode}\n{said}".strip())
        made.append(file.read_bytes())
        file.unlink()
    return made[0] if len(made) == 1 else _universal(made)
