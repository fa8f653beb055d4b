"""Pictures of a model's solution and of its basis functions, at the reference parameters."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from rbeim.errors import InputError
from rbeim.online.contents import Contents
from rbeim.online.pictures.display import Picture, display_of, whole_below
from rbeim.online.pictures.drawing import LITERAL, plot
from rbeim.online.pictures.parts import part_label
from rbeim.parameters import Partition
from rbeim.view.plots import BLUE, Source, contents_of, label


def _reference_cell(contents: Contents) -> int:
    frame = contents.reduced.frame
    return int(Partition(frame.nodes, frame.thresholds).locate(contents.space.reference[None])[0])


def mode_count(contents: Contents) -> int:
    return contents.reduced.cells[_reference_cell(contents)].size // contents.reduced.frame.parts


def plot_mode(model: Source, ax: Axes | None = None, *, index: int = 0) -> Axes:
    """One basis function, counted from 0, on the unmoved mesh. Its size has no meaning.

    It is shown in the field that it belongs to: a vector by its largest component, and a complex
    field by its real part. With hp cells it is of the cell that holds the reference parameters.
    """
    contents = contents_of(model)
    if not mode_count(contents):
        raise InputError("this model needs no basis function")
    index, number = whole_below(index, mode_count(contents), "index"), _reference_cell(contents)
    display, cell = replace(display_of(contents), units={}), contents.reduced.cells[number]
    row = index * contents.reduced.frame.parts
    vector = contents.bases[number].read()[cell.known + row]
    picture = Picture(
        display, None, lambda _: vector.view(complex if display.is_complex else float)
    )
    field = list(display.fields)[cell.basis_fields[row]]
    sizes = np.abs(picture.unknown(field, 0).real).max(axis=0)
    name = next(n for n, each in display.components.items() if each == (field, sizes.argmax()))
    part, size = "real" if display.is_complex else None, sizes.max() or 1.0
    colours = {"cmap": "coolwarm", "vmin": -size, "vmax": size}
    style = {"color": BLUE} if display.dimension == 1 else colours
    ax = plot(picture, ax, name, None, False, style, part)
    ax.set_title(f"{index + 1}: {part_label(label(name), part, None)}", **LITERAL)
    return ax
