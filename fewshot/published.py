"""The standard few-shot benchmarks: their splits by class, and where their images come from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

#: Novel comes last, so that a folder which has it is complete.
SPLITS = ("base", "val", "novel")
#: What other projects call each split.
SPLIT_NAMES = {
    "base": ("base", "train"),
    "val": ("val", "valid", "validation"),
    "novel": ("novel", "test"),
}


@dataclass(frozen=True)
class RemoteFile:
    """A published file: its name in the cache, its address, and its checksum if one is known."""

    name: str
    url: str
    checksum: str | None = None


@dataclass(frozen=True)
class Benchmark:
    """A published data set.

    Attributes:
        novel_classes: How many classes its standard novel split has.
        split: Gives each class's split, from the sorted names of the classes that were found.
        drive_name: Its folder among the paper's features.
        images: One archive of its images, or pickles of them.
        imagenet_terms: Whether the user must accept ImageNet's terms before they are downloaded.
        second_copy: The paper's novel features from another place than Drive, if there is one.
    """

    novel_classes: int
    split: Callable[[Sequence[str]], list[str]]
    drive_name: str
    images: tuple[RemoteFile, ...]
    imagenet_terms: bool = False
    second_copy: RemoteFile | None = None


def _split_cub(classes: Sequence[str]) -> list[str]:
    """Split by the number that starts each name, so that a missing class moves no other."""
    numbers = [name[:3] for name in classes]
    if all(number.isdecimal() for number in numbers):
        return [("novel", "base", "val", "base")[int(number) % 4] for number in numbers]
    stray = next(name for name in classes if not name[:3].isdecimal())
    raise ValueError(
        f"{stray!r} is not a class of CUB, whose folders are named like 001.Black_footed_Albatross."
        " Move it away, or leave out dataset= to embed the folder as it is."
    )


# Ravi and Larochelle's split, as WordNet ids.
_MINIIMAGENET = {
    "base": """
        n01532829 n01558993 n01704323 n01749939 n01770081 n01843383 n01910747 n02074367
        n02089867 n02091831 n02101006 n02105505 n02108089 n02108551 n02108915 n02111277
        n02113712 n02120079 n02165456 n02457408 n02606052 n02687172 n02747177 n02795169
        n02823428 n02966193 n03017168 n03047690 n03062245 n03207743 n03220513 n03337140
        n03347037 n03400231 n03476684 n03527444 n03676483 n03838899 n03854065 n03888605
        n03908618 n03924679 n03998194 n04067472 n04243546 n04251144 n04258138 n04275548
        n04296562 n04389033 n04435653 n04443257 n04509417 n04515003 n04596742 n04604644
        n04612504 n06794110 n07584110 n07697537 n07747607 n09246464 n13054560 n13133613
    """,
    "val": """
        n01855672 n02091244 n02114548 n02138441 n02174001 n02950826 n02971356 n02981792
        n03075370 n03417042 n03535780 n03584254 n03770439 n03773504 n03980874 n09256479
    """,
    "novel": """
        n01930112 n01981276 n02099601 n02110063 n02110341 n02116738 n02129165 n02219486
        n02443484 n02871525 n03127925 n03146219 n03272010 n03544143 n03775546 n04146614
        n04149813 n04418357 n04522168 n07613480
    """,
}


def _split_miniimagenet(classes: Sequence[str]) -> list[str]:
    splits = {name: split for split, names in _MINIIMAGENET.items() for name in names.split()}
    if stray := next((name for name in classes if name not in splits), None):
        raise ValueError(
            f"{stray!r} is not a class of miniImageNet, which has 100 WordNet ids like n01532829. "
            "Move it away, or leave out dataset= to embed the folder as it is."
        )
    return [splits[name] for name in classes]


BENCHMARKS = {
    "cub": Benchmark(
        novel_classes=50,
        split=_split_cub,
        drive_name="CUB",
        images=(
            RemoteFile(
                "CUB_200_2011.tgz",
                "https://data.caltech.edu/records/65de6-vp158/files/CUB_200_2011.tgz?download=1",
                "md5:97eceeb196236b17998738112f37df78",
            ),
        ),
        # That repository states no licence, so the file is fetched and never shipped.
        second_copy=RemoteFile(
            "novel_features.plk",
            "https://raw.githubusercontent.com/allenhaozhu/protoLP/"
            "311100cef73efcae38fa6f560b533746a330cac4/CUB/WideResNet28_10_S2M2_R/last/output.plk",
            "git:62a7c9bee531d04bdf75a0556180c36e2ea68d49",
        ),
    ),
    "miniimagenet": Benchmark(
        novel_classes=20,
        split=_split_miniimagenet,
        drive_name="miniImagenet",
        # learn2learn's copies of Ren et al.'s 84 × 84 images.
        images=tuple(
            RemoteFile(name, f"https://zenodo.org/record/7978538/files/{name}")
            for name in (f"mini-imagenet-cache-{s}.pkl" for s in ("train", "validation", "test"))
        ),
        imagenet_terms=True,
    ),
}
