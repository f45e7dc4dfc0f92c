"""Runs the demo, and the Python examples of the README and the docs.

The blocks of a page run in order, in one namespace. ``<!-- not run -->`` on a line before a block
leaves it out, and so does importing Bambi where that is not installed.
"""

import importlib.util
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"(<!-- not run -->\s*)?^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def examples(page):
    text = page.read_text(encoding="utf-8")
    return [
        # Padded, so that a traceback gives the line in the page.
        "\n" * text.count("\n", 0, block.start(2)) + block[2]
        for block in BLOCK.finditer(text)
        if not block[1] and ("import bambi" not in block[2] or importlib.util.find_spec("bambi"))
    ]


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if examples(page)]


def test_the_first_pages_have_examples():
    assert {"README.md", "quickstart.md", "results.md"} <= {page.name for page in PAGES}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in examples(page):
        exec(compile(code, str(page), "exec"), namespace)
    warned = [w.message for w in recwarn if w.category.__name__ == "ApproximationWarning"]
    # Only a page that speaks of the warning may give one.
    assert not warned or re.search("ApproximationWarning|unreliable", page.read_text("utf-8"))


def test_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "bioassay.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "Verdict: ok" in printed and "beta" in printed
