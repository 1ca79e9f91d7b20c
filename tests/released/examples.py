"""Run the released manual's examples, and record what they give at full precision.

A record's name is "page:block:source", such as "data.md:2:fit 1" or "data.md:3:print 2". It holds the text
of a derivation, or numbers by their column and row. This module runs under the release too, so it uses
public names only.
"""

import json
import numbers
import platform
import re
import shlex
import warnings
from collections import Counter
from collections.abc import Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from command_line import command
from manual import GUARD, blocks, commands, is_eifkit

import eifkit as ek

STORED = Path(__file__).with_name("stored")


@cache
def pages():
    """The blocks of each released page."""
    _, *parts = re.split(r"^## (\S+\.md)$", (STORED / "manual.md").read_text(encoding="utf-8"), flags=re.M)
    return {name: blocks(text) for name, text in zip(parts[::2], parts[1::2], strict=True)}


def arithmetic():
    """What decides the last bit of a sum. A Markov chain magnifies that bit until it is another chain."""
    instructions = np.show_config(mode="dicts")["SIMD Extensions"]["found"]
    return " ".join([platform.machine(), *instructions, *map(version, ["jaxlib", "numpyro", "numpy"])])


def is_continued(page, text):
    """Whether a page of today's manual starts with the released examples, so that one run can serve both."""
    released = [block.text for block in pages().get(page, [])]
    current = [block.text for block in blocks(text) if is_example(block)]
    return bool(released) and current[: len(released)] == released and GUARD not in text


def is_example(block):
    return block.language == "python" or (block.language == "sh" and any(map(is_eifkit, commands(block))))


def run(page):
    """The records of a released page, which runs in the current folder."""
    code = pages()[page]
    recorder, namespace = Recorder(page, code), {"__name__": "__main__"}
    for block in code:
        # A later release may warn of more.
        with warnings.catch_warnings(action="ignore"), recorder.watching(block, namespace):
            if block.language == "python":
                exec(compile(block.text, page, "exec"), namespace)
                continue
            for words in filter(is_eifkit, commands(block)):
                status, out, err = command(*words[1:])
                assert status == 0, f"{shlex.join(words)}: {err}"
                recorder.add_output(words[1:], out)
    return recorder.records


class Recorder:
    """Records the blocks `code` as they run in order, and takes no notice of any other."""

    def __init__(self, page, code):
        self.records = {}
        self._pending = [(f"{page}:{number}", block.text) for number, block in enumerate(code, 1)]
        self._example, self._counts, self._depth = None, Counter(), 0

    @contextmanager
    def watching(self, block, namespace):
        self._example = None
        if self._pending and self._pending[0][1] == block.text:
            self._example, _ = self._pending.pop(0)
        functions = {name: self._recording(name, getattr(ek, name)) for name in ("fit", "simulate")}
        namespace["print"] = self._print
        with patch.dict(vars(ek), functions if self._example else {}):
            yield

    def add_output(self, arguments, out):
        """What a command printed. An estimate's text is rounded, and its fit has been recorded."""
        if arguments[0] == "derive":
            self._add("command", out)
        elif "--json" in arguments:
            self._add("command", numbers_in(json.loads(out)))

    def _recording(self, source, function):
        """The function, with a record of each call that is not inside another, as a simulation's fits are."""

        def recorded(*arguments, **options):
            self._depth += 1
            try:
                result = function(*arguments, **options)
            finally:
                self._depth -= 1
            if not self._depth:
                self._add(source, numbers_in(result))
            return result

        return recorded

    def _print(self, *items, **options):
        print(*items, **options)
        if self._example:
            for item in items:
                is_derivation = type(item).__module__.startswith("eifkit.derive")
                self._add("print", str(item) if is_derivation else numbers_in(item))

    def _add(self, source, record):
        self._counts[self._example, source] += 1
        if self._example and record:
            self.records[f"{self._example}:{source} {self._counts[self._example, source]}"] = record


def numbers_in(item):
    """Every number in a table, a container or a report, by the path to it."""
    if isinstance(item, numbers.Real | np.bool_):
        return {"": float(item)}
    found = {}
    for key, part in _parts(item):
        for path, number in numbers_in(part).items():
            found[f"{key} / {path}" if path else str(key)] = number
    return found


def _parts(item):
    if isinstance(item, pd.DataFrame | pd.Series | Mapping):
        return item.items()
    if isinstance(item, list | tuple | np.ndarray):
        return enumerate(item)
    if not type(item).__module__.startswith("eifkit"):
        return ()
    if hasattr(item, "to_frame"):
        return item.to_frame().items()
    if hasattr(item, "runs"):
        return item.summary().items()
    return [(name, part) for name, part in vars(item).items() if not name.startswith("_")]
