from pathlib import Path

from tests.upgrade.installations import PRESENT

SCRIPT = Path(__file__).with_name("interface.py")


def test_commands_flags_settings_and_python_names_remain(release):
    document = release.source / "docs" / "experiments.md"
    released, present = (set(each.run_script(SCRIPT, document)) for each in (release, PRESENT))

    assert {entry.split()[0] for entry in released} == {"command", "setting", "export", "import"}
    assert "command keys create --role admin" in released
    gone = sorted(released - present)
    assert not gone, "\n".join(gone)
