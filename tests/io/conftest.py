import pytest

from torchwot._io.tables.options import options_for
from torchwot._io.tables.pair import read_pair
from torchwot._io.tables.table import read_table


@pytest.fixture
def read(tmp_path):
    def read(x, y="math,verbal\n1,2\n3,4\n", cost="quadratic", **settings):
        tables = []
        for side, content in (("x", x), ("y", y)):
            path = tmp_path / f"{side}.csv"
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
            tables.append(read_table(path, options_for(side, settings)))
        return read_pair(*tables, cost)

    return read
