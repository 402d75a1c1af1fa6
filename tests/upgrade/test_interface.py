import json
from pathlib import Path

from app.api.application import openapi_document
from tests.api.compatibility import broken_promises
from tests.upgrade.installations import PRESENT

SCRIPT = Path(__file__).with_name("interface.py")


def test_commands_flags_settings_and_python_names_remain(release):
    document = next((release.source / "docs").rglob("experiments.md"))
    released, present = (set(each.run_script(SCRIPT, document)) for each in (release, PRESENT))

    assert {entry.split()[0] for entry in released} == {"command", "setting", "export", "import"}
    assert "command keys create --role admin" in released
    gone = sorted(released - present)
    assert not gone, "\n".join(gone)


def test_routes_and_their_fields_remain(release):
    """Also the fields that the stored answers happen to leave empty."""
    released = json.loads((release.source / "docs" / "openapi.json").read_text())
    broken = list(broken_promises(released, json.loads(json.dumps(openapi_document()))))
    assert not broken, "\n".join(broken)
