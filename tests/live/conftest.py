import pytest

from tests.brokers import BROKERS, Broker, eventually


@pytest.fixture(scope="session", params=BROKERS)
def broker(request, tmp_path_factory):
    broker = Broker(request.param, tmp_path_factory.mktemp(request.param))
    yield broker
    broker.stop()


@pytest.fixture
def settings(service, broker, twin):
    """For a bridge with a session of its own."""
    return service.settings.model_copy(update=broker.settings | {"mqtt_client_id": twin})


@pytest.fixture
def bridge_status(client, twin):
    """`bridge_status(test)` waits until the twin's bridge passes the test."""

    def wait_for(test):
        def passing():
            bridges = client.get("/v1/mqtt").json()["bridges"]
            return next((b for b in bridges if b["client_id"] == twin and test(b)), None)

        return eventually(passing)

    return wait_for
