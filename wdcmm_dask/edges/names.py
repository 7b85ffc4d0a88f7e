"""What the name of a column says that it holds."""

import re
from collections.abc import Sequence

#: The usual names of the two id columns.
ID_PAIRS = (
    ("source", "target"),
    ("src", "dst"),
    ("src", "tgt"),
    ("from", "to"),
    ("u", "v"),
    ("node1", "node2"),
    ("sender", "receiver"),
)
#: Words for nodes. Those on one line may name the same kind of node.
_KINDS = [
    line.split()
    for line in (
        "user customer client member person student patient author actor reader account player "
        "sender receiver recipient payer payee caller callee follower followee friend",
        "item product sku movie film book song track game article asin listing",
        "document doc paper post page video",
        "word term token tag keyword topic category genre skill",
        "order basket session invoice transaction visit",
        "merchant shop store business restaurant venue location company",
        "gene protein",
        "cell sample disease drug",
        "course event group club",
    )
]
_ENDS = "source target src dst tgt from to origin destination node vertex id name"
_WEIGHTS = "w wt sign value strength score rating count frequency similarity correlation corr"
_TIMES = "time timestamp datetime date day week month year ts unixt at"
_KEYS = "id key index idx row unnamed type kind"


def words_of(name: str) -> list[str]:
    """The words of `FromNodeId` or `user_ids`, in lower case and in the singular."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+", name)
    return [re.sub(r"(?<=\w\w)(?<!s)s$", "", word.lower()) for word in words]


def names_ids(names: Sequence[str]) -> bool:
    """Whether the usual names of two id columns are among these."""
    folded = {name.strip().casefold() for name in names}
    return any(source in folded and target in folded for source, target in ID_PAIRS)


def names_nodes(name: str) -> bool:
    """Whether a name is made of words for nodes, as `gene_a` and `customerId` are."""
    words = [word for word in words_of(name) if len(word) > 1]
    return bool(words) and all(word in _ENDS.split() or kinds_named(word) for word in words)


def names_weight(name: str) -> bool:
    """Whether a name plainly says that more means a stronger tie. `p_value` does not."""
    words = [word for word in words_of(name) if word not in ("edge", "link", "total")]
    return words[-1:] == ["weight"] or " ".join(words) in _WEIGHTS.split()


def names_time(name: str) -> bool:
    return not set(_TIMES.split()).isdisjoint(words_of(name))


def names_key(name: str) -> bool:
    return not set(_KEYS.split()).isdisjoint(words_of(name))


def kinds_named(name: str) -> set[int]:
    """A number for each kind of node that a name speaks of."""
    words = {form for word in words_of(name) for form in (word, word.removesuffix("id"))}
    return {number for number, kind in enumerate(_KINDS) if words.intersection(kind)}
