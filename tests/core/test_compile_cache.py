"""Machine code is reused exactly when nothing that went into it has changed."""

import sys
from importlib import import_module

import pytest

SOURCES = {
    "codes": "DONE, LOST = 1, 2\nLIMITS = (10, 20)",
    "rules": "from shop.codes import LIMITS\n@inline\ndef most():\n    return LIMITS[0]",
    "rows": "from collections import namedtuple\nRow = namedtuple('Row', 'status size')",
    "counts": (
        "from shop import codes\nfrom shop.rules import most\n"
        "@compiled\ndef count(row):\n    '''Counts.'''\n    return (row.status == codes.DONE) * most()"
    ),
}


@pytest.fixture
def count_with(tmp_path_factory, monkeypatch):
    """Installs a package in a new folder with one edit. Gives a result, and whether it had to compile."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))

    def run(old="", new=""):
        package = tmp_path_factory.mktemp("install") / "shop"
        package.mkdir()
        (package / "__init__.py").touch()
        for name, source in SOURCES.items():
            text = f"from app.core.compilation import compiled, inline\n{source.replace(old, new)}"
            (package / f"{name}.py").write_text(text)
        monkeypatch.syspath_prepend(package.parent)
        try:
            count = import_module("shop.counts").count
            return count(import_module("shop.rows").Row(1, 2)), bool(count.dispatcher.stats.cache_misses)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "shop"]:
                del sys.modules[name]

    return run


def test_a_reinstall_or_an_edited_docstring_compiles_nothing(count_with):
    assert count_with() == (10, True)
    assert count_with() == count_with("Counts.", "Counts\n    the orders.") == (10, False)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("DONE, LOST", "LOST, DONE", 0),
        ("(10, 20)", "(30, 20)", 30),
        ("LIMITS[0]", "LIMITS[1]", 20),
        ("status size", "size status", 0),
    ],
)
def test_a_change_in_another_module_is_compiled_in(count_with, old, new, expected):
    count_with()
    assert count_with(old, new) == (expected, True)
