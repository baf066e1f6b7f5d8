import pytest

import vipfast


@pytest.fixture
def read(tmp_path):
    def read(*contents, **keywords):
        paths = [tmp_path / f"{number}.csv" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return vipfast.read(paths, **keywords)

    return read
