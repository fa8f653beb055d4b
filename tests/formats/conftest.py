import pytest

from rbeim import read_mesh


@pytest.fixture
def read(tmp_path):
    def run(name, content, /, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_mesh(path, **options)

    return run
