"""The mesh and the element as plain arrays, for a model's file."""

from typing import Any

import numpy as np

from rbeim.storage import Bulk


def mesh_tree(basis: Any) -> dict[str, Any]:
    mesh = basis.mesh
    return {
        "kind": type(mesh).__name__,
        "element": type(basis.elem).__name__,
        "points": Bulk.of(np.ascontiguousarray(mesh.p.T)),
        "cells": Bulk.of(np.ascontiguousarray(mesh.t.T)),
    }
