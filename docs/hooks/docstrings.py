"""Our docstrings are plain text. This keeps Markdown and Google's style from misreading them."""

import re

import griffe

_PRODUCT = re.compile(r"(?<=\w)\*(?=\w)")  # two of them would make italics
_SHARED_ENTRY = re.compile(r"^    \w+(, \w+)+:", re.M)  # a space would end the first name


class PlainText(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is None:
            return
        text, heading, examples = obj.docstring.value.partition("Examples:\n")
        text = _PRODUCT.sub("\N{MIDDLE DOT}", text)
        text = _SHARED_ENTRY.sub(lambda x: x[0].replace(", ", ",\N{NO-BREAK SPACE}"), text)
        obj.docstring.value = text + heading + examples
