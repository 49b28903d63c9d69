"""GAL and INLA graph files: the number of regions, then each one's id, count and neighbours."""

import re
from pathlib import Path

import numpy as np

from stcluster.util.ids import clean_ids, id_key, require_unique_ids
from stcluster.util.messages import show_values

SUFFIXES = (".gal", ".graph", ".inla")

# GeoDa's header is "0 n layer id_column"; the older GAL header and INLA's are just "n".
_HEADER = re.compile(r"0[ \t]+([0-9]+)[ \t]+[^\n]*[^\d\s.+eE-][^\n]*|([0-9]+)(?=\s|$)")


def is_neighbour_list(text: str) -> bool:
    """Whether text begins as these files do, with a line that counts the regions."""
    return (
        _HEADER.fullmatch(_without_comments(text[:10_000]).partition("\n")[0].strip()) is not None
    )


def parse_neighbour_list(text: str, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The regions' ids, and the positions `(pairs, 2)` of each region and each neighbour."""
    text = _without_comments(text)
    header = _HEADER.match(text)
    if header is None or not (count := int(header[1] or header[2])):
        raise ValueError(
            f"{path} does not start with its number of regions, as a GAL or INLA graph file "
            f"does, but with {text[:40]!r}. Write it again."
        )
    records = _records(text[header.end() :].split(), path)
    if len(records) != count:
        raise ValueError(
            f"{path} announces {count} regions but lists {len(records)}. Give each region an "
            "entry, with a count of 0 for an island, or write the file again if it was cut short."
        )
    names = [name for name, _ in records]
    require_unique_ids(names, source=str(path), remedy="List each region once.")
    position = {id_key(name): index for index, name in enumerate(names)}
    links = [
        (index, id_key(other)) for index, (_, others) in enumerate(records) for other in others
    ]
    if unknown := sorted({other for _, other in links} - position.keys()):
        raise ValueError(
            f"{path} names neighbours that have no entry of their own: {show_values(unknown)}. "
            "Add them, or correct the ids."
        )
    pairs = np.array([(index, position[other]) for index, other in links], dtype=np.int64)
    return clean_ids(names, infer_integers=True), pairs.reshape(-1, 2)


def _without_comments(text: str) -> str:
    return "\n".join(
        line for line in text.splitlines() if not line.lstrip().startswith("#")
    ).strip()


def _records(words: list[str], path: Path) -> list[tuple[str, list[str]]]:
    """Line breaks carry no meaning: GAL has one after each count, and INLA has none."""
    records: list[tuple[str, list[str]]] = []
    start = 0
    while start < len(words):
        name, count = words[start], "".join(words[start + 1 : start + 2])
        if not count.isdecimal() or (end := start + 2 + int(count)) > len(words):
            raise ValueError(
                f"Entry {len(records) + 1} of {path}, at {' '.join(words[start : start + 6])!r}, "
                "is not an id, a count and that many neighbours. Check the counts up to there, "
                "that no id holds a space, and that the file is not cut short."
            )
        records.append((name, words[start + 2 : end]))
        start = end
    return records
