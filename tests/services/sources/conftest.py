import pytest

from tests.following import Follower


@pytest.fixture(scope="package")
def folders(tmp_path_factory):
    return tmp_path_factory.mktemp("open")


@pytest.fixture(scope="package")
def api(spare_api, folders):
    with spare_api(source_folders=str(folders), allowed_hosts="127.0.0.1", secret_key="k" * 32) as served:
        yield served


@pytest.fixture
def follower(api):
    return Follower(*api)


@pytest.fixture
def folder(folders, follower):
    (path := folders / follower.twin).mkdir()
    return path
