"""A Griffe extension that makes the API reference show each docstring's example as code."""

from typing import Any

import griffe


class ExampleSections(griffe.Extension):
    """Griffe reads doctests only under `Examples:`, and takes `Example:` for Markdown prose."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
