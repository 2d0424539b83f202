import pytest

from sc_sproga._adata.wording import as_flags


@pytest.fixture(autouse=True)
def _messages_name_flags():
    """These tests read as the command does. `tests/read` has the messages of Python."""
    with as_flags():
        yield
