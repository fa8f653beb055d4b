"""Random motions of the mesh. None folds a cell, or takes x[0] out of [0, length]."""

import numpy as np


def stretch(draft):
    along, across = draft.around("along", 1, 0.7), draft.around("across", 1, 1)
    longest = draft.ranges["along"].high
    return lambda x, mu: [along(mu) / longest * x[0], *(across(mu) * each for each in x[1:])]


def patches(draft):
    """The core's face moves, and the core is sheared."""
    length, cut = draft.length, draft.cut
    face, shear = draft.between("face", 0.4 * cut, (cut + length) / 2), draft.between("shear", 0, 1)

    def position(x, mu):
        share = np.minimum(x[0] / cut, (length - x[0]) / (length - cut))
        lift = shear(mu) * np.maximum(x[0] - cut, 0)
        return [x[0] + (face(mu) - cut) * share, *(each + lift for each in x[1:])]

    return position


def taper(draft):
    length, slope = draft.length, draft.between("taper", -0.4, 0.8)

    def position(x, mu):
        wider = 1 + slope(mu) * x[0] / length
        return [x[0] * wider / 1.8, *(each * wider for each in x[1:])]

    return position


def waves(draft):
    """A map that is no sum of products."""
    length, number = draft.length, draft.between("waves", 1, 3)

    def position(x, mu):
        wave = length / 8 * np.sin(number(mu) * x[0] / length)
        return [x[0] - wave, *(each + wave for each in x[1:])]

    return position


def end(draft):
    """The right end is pushed in and tilted, and the rest of the boundary slides."""
    length, height = draft.length, draft.mesh.p[-1].max()
    depth, tilt = draft.between("depth", 0, 0.2), draft.between("tilt", 0, 0.1)
    lever = min(length, height) / height

    def position(x, mu):
        return [x[0] - depth(mu) * length - tilt(mu) * lever * x[-1], *x[1:]]

    return position


def move(draft):
    kind = draft.pick([stretch, patches, taper, waves, end])
    draft.notes.append(f"map: {kind.__name__}")
    position = kind(draft)
    if kind is end:
        walls = "rest" if draft.dimension > 1 else None
        draft.tell("deform", position, boundary="right", sliding=walls)
    else:
        draft.plain.nodes = lambda mu: np.array(position(draft.mesh.p, mu))
        draft.tell("deform", position)
