"""These only judge text: nothing is called."""

import pytest

from app.core.errors import InvalidInput
from app.services.outbound import require_allowed
from app.settings import Settings

SETTINGS = Settings(allowed_hosts="Erp.example, hooks.example:443, *.plant.example, [::1]:8001")


@pytest.mark.parametrize(
    "url",
    ["http://ERP.example:8000/a", "https://hooks.example/", "https://a.b.plant.example", "http://[::1]:8001"],
)
def test_a_listed_host_is_allowed(url):
    assert require_allowed(SETTINGS, url) == url


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("http://hooks.example/", "hooks.example:80 is not among"),
        ("https://otherplant.example", "ORDERTWIN_ALLOWED_HOSTS"),
        ("https://erp.example.other.example", "ORDERTWIN_ALLOWED_HOSTS"),
        ("https://ann:secret@erp.example", "user name"),
        ("ftp://erp.example", "http://"),
        ("http://erp.example:port", "cannot be read"),
        ("http://erp.example:70000", "port"),
    ],
)
def test_any_other_is_refused_with_the_cause(url, cause):
    with pytest.raises(InvalidInput, match=cause):
        require_allowed(SETTINGS, url)


def test_by_default_no_host_is_allowed():
    with pytest.raises(InvalidInput, match="not among"):
        require_allowed(Settings(), "https://erp.example")
