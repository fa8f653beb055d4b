"""Why a file cannot be read, where that has nothing to do with its format."""

import re

_IMPOSTORS = {
    rb"version https://git-lfs": "it is only a pointer of Git LFS: run git lfs pull",
    rb"\s*<(!doctype html|html)": "it is a web page: download the file itself",
}


def refuse_impostor(start: bytes) -> None:
    """Raise a ValueError if a file's first bytes are those of a download that went wrong."""
    for mark, cause in _IMPOSTORS.items():
        if re.match(mark, start, re.IGNORECASE):
            raise ValueError(cause)


def cut_short(error: Exception) -> str | None:
    """In plain words, if the error is HDF5's for a file that lacks its end."""
    sizes = re.search(r"truncated file: eof = (\d+),.* stored_eof = (\d+)", str(error))
    if sizes is None:
        return None
    return f"its HDF5 data is cut short, at {int(sizes[1]):,} of {int(sizes[2]):,} bytes"
