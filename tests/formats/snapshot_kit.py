"""Reading snapshots, and running `rbeim compress` in this process."""

import numpy as np
import typer
from typer.testing import CliRunner

from rbeim.cli.compress import compress
from rbeim.formats.snapshots import open_matrix


def read(path, **options):
    with open_matrix(str(path), **options) as matrix:
        return np.array(matrix)


def run(*arguments):
    app = typer.Typer()
    app.command()(compress)
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return dict(line.split(": ", 1) for line in result.stdout.splitlines())
