from pathlib import Path

import pytest

from tools.supported_python import Platform, objection, pins_for, this_platform

LINUX, INTEL_MAC = Platform("Linux", "x86_64", (2, 36), 11), Platform("Darwin", "x86_64", (), 13)


@pytest.mark.parametrize("here", [this_platform(), INTEL_MAC, Platform("Darwin", "arm64", (), 14)])
def test_a_platform_with_wheels_passes(here):
    assert objection(here) is None


@pytest.mark.parametrize(
    ("here", "advice"),
    [
        (LINUX._replace(minor=15), "PYTHON=python3.14"),
        (LINUX._replace(minor=10), "3.11 to 3.14"),
        (LINUX._replace(is_standard=False), "standard CPython"),
        (LINUX._replace(glibc=()), "Docker Compose"),
        (LINUX._replace(machine="armv7l"), "64-bit"),
        (INTEL_MAC._replace(minor=14), "PYTHON=python3.13"),
        (Platform("Windows", "AMD64", (), 12), "WSL 2"),
    ],
)
def test_any_other_is_told_what_to_use(here, advice):
    assert advice in objection(here)


def test_only_an_intel_mac_loses_pins():
    pinned = (Path(__file__).parents[2] / "constraints.txt").read_text()
    assert pins_for(LINUX, pinned) == pinned.strip()
    assert ["numba==" in pins_for(INTEL_MAC, pinned), "ortools==" in pins_for(INTEL_MAC, pinned)] == [
        False,
        True,
    ]
