"""Run the tutorials, and keep the picture that each ends in: python docs/make_pictures.py [derive]."""

import re
import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

if __name__ == "__main__":
    for page in sorted(
        Path(__file__).resolve().parent.glob(f"tutorial-{sys.argv[1] if sys.argv[1:] else '*'}.md")
    ):
        code = re.findall(
            r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
        )
        with TemporaryDirectory() as folder, chdir(folder):
            exec("\n".join(code), {"__name__": "tutorial"})
            shutil.copy(f"{page.stem}.png", page.with_suffix(".png"))
