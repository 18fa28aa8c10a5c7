import warnings

import pytest

from xevmiss import EvmissWarning
from xevmiss.text import TableError, read_table


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read text or bytes as the file record.csv."""
    path = tmp_path_factory.mktemp("tables") / "record.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture(scope="session")
def refusal(read):
    """The message with which a table is refused: one line, that names the file."""

    def refusal(content, **options):
        with pytest.raises(TableError, match=r"record\.csv: ") as caught:
            read(content, **options)
        assert str(caught.value).isprintable()
        return str(caught.value)

    return refusal


@pytest.fixture(scope="session")
def warned(read):
    """A record, and the one line with which the reader warns of what it did."""

    def warned(content, **options):
        with pytest.warns(EvmissWarning) as caught:
            record = read(content, **options)
        assert [str(warning.message) for warning in caught] == [record.made_missing]
        return record

    return warned


@pytest.fixture(autouse=True)
def no_other_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", EvmissWarning)
        yield
