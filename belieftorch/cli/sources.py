"""``--source``: which of a table's columns make up each source of a `FusionClassifier`."""

import re
from argparse import Namespace
from dataclasses import replace

from belieftorch.cli.model import Labelled
from belieftorch.cli.terminal import inform
from belieftorch.io.tables import Schema
from belieftorch.io.tables.records import count, quote, quote_some
from belieftorch.io.tables.schema import find_columns


def with_sources(args: Namespace, data: Labelled) -> tuple[Labelled, dict[str, list[str]]]:
    """The columns of each source, and the table without those that belong to none."""
    schema = data.schema
    assert schema is not None
    sources = _named(args.source, schema) if args.source else _by_prefix(schema)
    used = set().union(*sources.values())
    if unused := [name for name in schema.attributes if name not in used]:
        inform(args, f"Left out {quote_some(unused)}: in no source.")
    sizes = (f"{quote(name)} ({count(len(own), 'column')})" for name, own in sources.items())
    inform(args, f"Sources: {', '.join(sizes)}.")
    schema = replace(
        schema,
        attributes=[name for name in schema.attributes if name in used],
        categories={name: values for name, values in schema.categories.items() if name in used},
    )
    return replace(data, features=data.features[schema.attributes], schema=schema), sources


def _named(options: list[tuple[str, str]], schema: Schema) -> dict[str, list[str]]:
    """Numbers count the file's columns. A range passes over the target and those left out."""
    sources: dict[str, list[str]] = {}
    attributes = set(schema.attributes)
    for name, columns in options:
        try:
            chosen = [schema.columns[i] for i in find_columns([columns], schema.columns)]
        except ValueError as error:
            raise ValueError(f"--source {name}: {error}") from None
        if attributes.isdisjoint(chosen):
            raise ValueError(
                f"--source {name} has no attribute: {quote_some(chosen)} is the target or was left "
                "out."
            )
        both = [*sources.get(name, ()), *chosen]
        sources[name] = [column for column in dict.fromkeys(both) if column in attributes]
    return sources


def _by_prefix(schema: Schema) -> dict[str, list[str]]:
    """``scan_1, scan_2, ...`` are the source ``scan``, and so are ``scan.a`` and ``scan b``."""
    sources: dict[str, list[str]] = {}
    for column in schema.attributes:
        numbered = re.fullmatch(r"(.+?)[\s_.-]*\d+", column)
        prefix = numbered[1] if numbered else re.split(r"(?<=.)[\s_.-]", column)[0]
        sources.setdefault(prefix, []).append(column)
    if not 1 < len(sources) < len(schema.attributes):
        raise ValueError(
            "the columns' names do not show which belong together. Name each source, as in "
            "--source lab=glucose,insulin --source scan=9-72."
        )
    return sources
