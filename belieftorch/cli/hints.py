"""What a few-shot model learns from besides examples: ``--classes`` and ``--unlabelled``."""

from argparse import Namespace
from typing import Any

import numpy as np

from belieftorch.batch import as_embedded
from belieftorch.cli.files import check_not_read, kind_of
from belieftorch.cli.model import Model
from belieftorch.cli.queries import each_file, kind_of_queries, read_all
from belieftorch.io.features import read_vectors


def hints(args: Namespace, model: Model) -> dict[str, Any]:
    """The options as arguments of `FewShotClassifier.fit` or `add`."""
    if not (args.classes or args.unlabelled):
        return {}
    if not model.is_few_shot:
        raise ValueError(
            "--classes and --unlabelled are for sentences, or photos or features with --model best."
        )
    return {"classes": declared(args) or None, "unlabelled": args.unlabelled and _pool(args, model)}


def declared(args: Namespace) -> dict[str, str | None]:
    """The descriptions of ``--classes``. Each option is ``a,b,c``, or ``name=description``."""
    found: dict[str, str | None] = {}
    for text in args.classes or ():
        name, described, description = map(str.strip, text.partition("="))
        names = [part.strip() for part in name.split(",")]
        if not all(names) or (described and (len(names) > 1 or not description)):
            raise ValueError(f"--classes is like forest,river or 'spam=an advert', not {text!r}.")
        found |= {name: description or found.get(name) for name in names}
    return found


def _pool(args: Namespace, model: Model) -> Any:
    """The embedded inputs. Their table has a layout of its own, and may lack the named columns."""
    about_data = ("separator", "decimal", "header", "skip_rows", "sheet", "text", "images")
    own = Namespace(**vars(args) | dict.fromkeys(about_data if args.data else ()))
    own.data, own.command, own.backbone = args.unlabelled, "suggest", None
    check_not_read(own)
    if kind_of(own.data) == "features":
        return as_embedded(read_vectors(own.data))
    if not (model.estimator.takes_text or model.estimator.backbones_):
        raise ValueError(f"the model takes features, so {own.data} must be a feature file too.")
    files = each_file(own, model)
    if kind_of_queries(files[0], model) == "table":
        raise ValueError(f"no column of {own.data} names image files.")
    return as_embedded(np.concatenate([read_all(one, model).features for one in files]))
