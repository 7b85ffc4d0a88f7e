"""Random edge lists, and the ways in which pandas, R, Spark and Excel write them as text."""

import csv
import io
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

AWKWARD = [
    *("Bank of America", "Smith, John", "O'Brien", 'the "Boss"', "a;b", "x|y", '5" disk', "pp"),
    *("#python", "# 1 fan", "%share", "=SUM(A1)", "+44200", "-5", "007", "7", "7.0", "1e5", "1,5"),
    *("NA", "NULL", "None", "nan", "TRUE", "source", "weight", "id", "2026-01-02", "C:\\temp"),
    *("Wałęsa", "Zoë", "東京", "Москва", "دبي", "😀", "two\nlines", "tab\there", "*star", "{x}"),
    *("http://a.example/p?q=1,2", "http://b.example/x,y,z", "a b c d", "<b>", "0", "1"),
]
HEADERS = [("source", "target"), ("From", "To"), ("payer", "payee"), ("Firma", "Partner")]


@dataclass
class Saved:
    content: bytes
    #: The true weight of each pair of ids, as text.
    truth: dict
    #: What the user would answer if asked for an option.
    answers: dict = field(default_factory=dict)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def random_table(rng):
    """A connected graph, sorted or shuffled, perhaps with weights and with a time first."""
    count = int(rng.integers(12, 40))
    names = pick(
        rng,
        list(range(count)),
        list(range(1, count + 1)),
        list(range(99_990, 99_990 + count)),
        [f"{at:03}" for at in range(count)],
        [
            f"{pick(rng, 'Bank', 'Mary', 'New')} {pick(rng, 'of', 'Ann')} {at}"
            for at in range(count)
        ],
        *[[*map(str, rng.choice(AWKWARD, 6, replace=False)), *(f"n{at}" for at in range(count))]]
        * 3,
        list(map(str, rng.choice(AWKWARD, count, replace=False))),
    )
    pairs = {(at, at + 1) for at in range(len(names) - 1)}
    pairs |= {(a, b) for a, b in np.sort(rng.integers(len(names), size=(4 * count, 2))) if a < b}
    rows = [(names[a], names[b]) for a, b in sorted(pairs)]
    if rng.random() < 0.6:
        rows = [rows[at][:: pick(rng, 1, -1)] for at in rng.permutation(len(rows))]
    frame = pd.DataFrame(rows, columns=pick(rng, *HEADERS))
    size = len(frame)
    weights = pick(
        rng,
        None,
        rng.integers(1, 6, size),
        rng.integers(1, 999, size) / -8,
        10.0 ** -rng.integers(7, size=size),
    )
    if weights is not None:
        frame[pick(rng, "weight", "Weight", "value")] = weights
    return frame


def by_pandas(frame, rng):
    separator, header, index = (
        pick(rng, *",,\t; |"),
        pick(rng, True, True, False),
        rng.random() < 0.3,
    )
    if frame.iloc[:, 1].dtype.kind == "i" and rng.random() < 0.3:
        # A column is one of floats once a value has been missing.
        frame = frame.astype({frame.columns[1]: float})
    if rng.random() < 0.2:
        frame = frame.set_axis(range(frame.shape[1]), axis=1)
    quoting = pick(rng, csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL)
    index = index and not (separator == " " and header)
    text = frame.to_csv(sep=separator, header=header, index=index, quoting=quoting)
    names = (
        list(map(str, frame.columns))
        if header
        else [str(at + 1 + index) for at in range(frame.shape[1])]
    )
    return text.encode(), _answers(names, separator, header)


def by_r(frame, rng):
    """write.csv, write.csv2 and write.table."""
    separator, row_names = pick(rng, *",; \t"), rng.random() < 0.5
    is_csv, mark = separator in ",;", "," if separator == ";" else "."

    def cell(value):
        if isinstance(value, str):
            return '"{}"'.format(value.replace('"', '""' if is_csv else '\\"'))
        plain, short = (
            np.format_float_positional(value, trim="-"),
            np.format_float_scientific(value, trim="-"),
        )
        return (short if len(short) < len(plain) else plain).replace(".", mark)

    lines = [[*[""] * (row_names and is_csv), *frame.columns]]
    lines += [[*[str(at + 1)] * row_names, *row] for at, row in enumerate(_rows(frame))]
    text = "".join(separator.join(map(cell, line)) + "\n" for line in lines)
    return text.encode(), _answers(frame.columns, separator, True) | {"decimal": mark}


def by_spark(frame, rng):
    """It quotes only where it must, and puts a backslash before a quote."""
    header = rng.random() < 0.5

    def cell(value):
        if isinstance(value, float) and 0 < abs(value) < 1e-3:
            return np.format_float_scientific(value, trim="0", exp_digits=1).upper()
        is_plain = set(text := str(value)).isdisjoint(',"\n') and not text.startswith("#")
        return text if is_plain else '"{}"'.format(text.replace('"', '\\"'))

    lines = [frame.columns] * header + _rows(frame)
    text = "".join(",".join(map(cell, line)) + "\n" for line in lines)
    return text.encode(), _answers(
        frame.columns if header else "123"[: frame.shape[1]], ",", header
    )


def by_excel(frame, rng):
    separator, encoding = pick(
        rng,
        (",", "utf-8-sig"),
        (";", "utf-8-sig"),
        ("\t", "utf-16"),
        (",", "cp1252"),
        (";", "cp1250"),
    )
    mark, padding = "," if separator == ";" else ".", [""] * pick(rng, 0, 0, 2)
    rows = [
        [*row[:2], *(f"{each:G}".replace(".", mark) for each in row[2:])] for row in _rows(frame)
    ]
    blank = [""] * frame.shape[1]
    title = pick(
        rng, [], [["Payments, 2026", *blank[1:]], blank], [["Exported", "today", *blank[2:]]]
    )
    lines = [
        [*line, *padding] for line in (*title, frame.columns, *rows, *[blank] * pick(rng, 0, 3))
    ]
    csv.writer(text := io.StringIO(), delimiter=separator, lineterminator="\r\n").writerows(lines)
    if text.getvalue().encode(encoding, "replace").decode(encoding) != text.getvalue():
        encoding = "utf-8-sig"
    answers = _answers(frame.columns, separator, True) | {"decimal": mark, "encoding": encoding}
    return text.getvalue().encode(encoding), answers


WRITERS = [by_pandas, by_r, by_spark, by_excel]


def saved_by(writer, seed):
    rng = np.random.default_rng(seed)
    frame = random_table(rng)
    truth = {frozenset(map(str, row[:2])): float(f"{(*row, 1)[2]:.6g}") for row in _rows(frame)}
    content, answers = writer(frame, rng)
    is_numeric = frame.iloc[:, 0].dtype.kind == "i"
    return Saved(content, truth, answers | {"exact_ids": not is_numeric, "bipartite": False})


def _rows(frame):
    return list(frame.itertuples(index=False, name=None))


def _answers(names, separator, header):
    roles = dict(zip(("source", "target", "weight"), names, strict=False))
    weights = {} if "weight" in roles else {"unweighted": True}
    return roles | weights | {"separator": separator, "header": "yes" if header else "no"}
