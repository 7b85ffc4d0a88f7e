"""Infer from the name of a column whether it holds ids, weights, times or keys."""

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
    ("payer", "payee"),
)
#: Words for nodes. The words of one string may name the same kind of node.
_NODE_KINDS = [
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
_END_WORDS = "source target src dst tgt from to origin destination node vertex id name"
_WEIGHT_WORDS = "w wt sign value strength score rating count frequency similarity correlation corr"
_TIME_WORDS = "time timestamp datetime date day week month year ts unixt at"
_KEY_WORDS = "id key index idx row unnamed type kind"


def split_words(name: str) -> list[str]:
    """Return the words of `FromNodeId` or `user_ids`, in lower case and in the singular."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+", name)
    return [re.sub(r"(?<=\w\w)(?<!s)s$", "", word.lower()) for word in words]


def has_id_names(names: Sequence[str]) -> bool:
    """Return whether the names include a usual pair of id columns, such as src and dst."""
    folded = {name.strip().casefold() for name in names}
    return any(source in folded and target in folded for source, target in ID_PAIRS)


def is_node_name(name: str) -> bool:
    """Return whether a name consists of words for nodes, as `gene_a` and `customerId` do."""
    words = [word for word in split_words(name) if len(word) > 1]
    return bool(words) and all(word in _END_WORDS.split() or kinds_named(word) for word in words)


def is_weight_name(name: str) -> bool:
    """Return whether a name says that more means a stronger edge. `p_value` does not."""
    words = [word for word in split_words(name) if word not in ("edge", "link", "total")]
    return words[-1:] == ["weight"] or " ".join(words) in _WEIGHT_WORDS.split()


def is_time_name(name: str) -> bool:
    return not set(_TIME_WORDS.split()).isdisjoint(split_words(name))


def is_key_name(name: str) -> bool:
    return not set(_KEY_WORDS.split()).isdisjoint(split_words(name))


def kinds_named(name: str) -> set[int]:
    """Return a number for each kind of node, such as users or items, that a name mentions."""
    words = {form for word in split_words(name) for form in (word, word.removesuffix("id"))}
    return {number for number, kind in enumerate(_NODE_KINDS) if words.intersection(kind)}
