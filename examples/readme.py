"""Runs the Python examples of a page, such as the README, with the installed package.

python examples/readme.py README.md
"""

import re
import sys
from pathlib import Path

BLOCK = re.compile(r"(<!-- not run -->\s*)?^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)

if __name__ == "__main__":
    page = Path(sys.argv[1])
    blocks = [code for skipped, code in BLOCK.findall(page.read_text("utf-8")) if not skipped]
    if not blocks:
        sys.exit(f"{page} has no Python example.")
    namespace = {"__name__": "__main__"}
    for code in blocks:
        exec(compile(code, str(page), "exec"), namespace)
    print(f"Ran {len(blocks)} examples with {sys.modules['pymc_laplace'].__file__}")
