"""Which cases a run takes. With --thorough it takes them all."""

from collections import defaultdict


def sample(items):
    """All but those marked `thorough`, and of a slow test each value of each parameter."""
    kept, crossed = [], defaultdict(list)
    for item in items:
        if any(_covers(mark, item) for mark in item.iter_markers("thorough")):
            continue
        is_slow = item.get_closest_marker("sampled") or "processes" in item.fixturenames
        if is_slow and hasattr(item, "callspec"):
            crossed[item.function].append(item)
        else:
            kept.append(item)
    for cases in crossed.values():
        unseen = set().union(*map(_values, cases))
        while unseen:
            kept.append(max(cases, key=lambda case: len(_values(case) & unseen)))
            unseen -= _values(kept[-1])
    return set(kept)


def _covers(mark, item):
    return all(item.callspec.params[name] in values for name, values in mark.kwargs.items())


def _values(item):
    """One for each `parametrize`, whose row counts whole, and for each parametrised fixture."""
    values = item.callspec.params
    tables = [mark.args[0] for mark in item.iter_markers("parametrize")]
    rows = [[names] if isinstance(names, str) else names for names in tables]
    rows += [[name] for name in values if not any(name in row for row in rows)]
    return {tuple((name, id(values[name])) for name in row) for row in rows}
