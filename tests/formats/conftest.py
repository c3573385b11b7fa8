import pytest


@pytest.fixture
def write(tmp_path):
    """Saves text or bytes under a name in the test's folder."""

    def save(content, name="a.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
