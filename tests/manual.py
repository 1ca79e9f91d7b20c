"""The blocks of a page of the manual, and the commands in them."""

import re
import shlex
from typing import NamedTuple

GUARD = 'if __name__ == "__main__":'


class Block(NamedTuple):
    language: str
    text: str
    #: What the page says that it prints.
    output: str | None = None


def blocks(text):
    found, end = [], 0
    for match in re.finditer(r"^ *```(.*)\n((?:.*\n)*?) *```$", text, re.MULTILINE):
        follows_code = found and is_code(found[-1]) and not text[end : match.start()].strip()
        if follows_code and match[1] in ("text", "json") and found[-1].output is None:
            found[-1] = found[-1]._replace(output=match[2])
        else:
            found.append(Block(match[1], match[2]))
        end = match.end()
    return found


def is_code(block):
    return block.language in ("python", "sh")


def commands(block):
    """Each command's words. An operator such as > is a word of its own, which `eifkit` would refuse."""
    for line in block.text.replace("\\\n", "").splitlines():
        lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        if words := list(lexer):
            yield words


def is_eifkit(words):
    return words[0] in ("eifkit", ".venv/bin/eifkit")
