"""The manual's tables of keywords follow from the declarations."""

import runpy
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def test_the_manuals_tables_are_the_declared_ones():
    script = runpy.run_path(str(DOCS / "keyword_tables.py"))
    tables = []
    for page in DOCS.glob("*.md"):
        text = page.read_text("utf-8")
        assert script["filled"](text) == text, "run python docs/keyword_tables.py"
        tables += [match[2] for match in script["TABLE"].finditer(text)]
    assert sorted(tables) == ["downlink", "feedback", "impairments"]
