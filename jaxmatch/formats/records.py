"""The option line and the rows of numbers that Touchstone and MDIF share."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from skrf.io.touchstone import Touchstone

from jaxmatch.formats.numerals import is_number
from jaxmatch.formats.problems import quoted, refusal
from jaxmatch.formats.traces import check_magnitudes
from jaxmatch.reflection import REFERENCE_OHMS

# The line on which some numbers begin, and those numbers as `float` takes them.
Row = tuple[int, list[str]]

_CHOICES = {
    "unit": ("hz", "khz", "mhz", "ghz"),
    "parameter": ("s", "y", "z", "h", "g"),
    "form": ("ri", "ma", "db"),
}
_FIELDS = {word: field for field, words in _CHOICES.items() for word in words}


class Options(NamedTuple):
    """What an option line says; the defaults are the Touchstone specification's."""

    unit: str = "ghz"
    parameter: str = "s"
    form: str = "ma"
    reference: tuple[complex, ...] = (REFERENCE_OHMS,)


def parse_options(origin: object, line: int, text: str) -> Options:
    """The options of a line such as "# MHz S RI R 50", in any order and letter case."""
    words = re.sub(r"\br\s*=?\s*(?=\d)", "r ", text.lstrip("#").lower()).replace(";", " ").split()
    chosen: dict[str, str] = {}
    reference: list[complex] = []
    previous = ""
    for word in words:
        if previous == "r" and (ohms := _impedance(word)) is not None:
            reference.append(ohms)
        elif word == "r" or (word in _FIELDS and chosen.setdefault(_FIELDS[word], word) == word):
            previous = word
        elif not (reference and word in ("ohm", "ohms")):
            cause = f"{quoted(word)} does not belong in an option line such as '# MHz S RI R 50'"
            raise refusal(origin, line, cause)
    if "r" in words and not (reference and all(ohms.real > 0 for ohms in reference)):
        raise refusal(origin, line, "R must be followed by a reference of over 0 ohm")
    default = Options()
    unit, parameter, form = (chosen.get(field, getattr(default, field)) for field in _CHOICES)
    return Options(unit, parameter, form, tuple(reference) or default.reference)


def join_wrapped(
    origin: object, rows: Iterable[Row], width: int, *, whole_pairs: bool
) -> Iterator[Row]:
    """Records of `width` numbers each, from rows that may wrap.

    With `whole_pairs`, a record wraps only between pairs. That keeps three rows of a one-port
    from passing as one record of a two-port.
    """
    start, record = 0, list[str]()
    for line, numbers in rows:
        if not record:
            start, record = line, numbers
        elif len(record) + len(numbers) > width or (whole_pairs and len(numbers) % 2):
            break
        else:
            record = record + numbers
        if len(record) > width:
            break
        if len(record) == width:
            yield start, record
            record = []
    if record:
        raise refusal(origin, start, f"expected {width} numbers for a point, found {len(record)}")


def parse_records(
    origin: object, records: Sequence[Row], options: Options, pairs: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies `(N,)` in Hz and matrices `(N, P, P)`, as the file has them.

    scikit-rf parses a plain version 2 text of S-parameters, rebuilt from the records. In that
    form it neither takes a falling frequency for noise data, nor scales Y, H and G as if they
    were Z, nor leaves half of a triangular matrix unset.

    Args:
        origin: The file, for messages.
        records: Each point's numbers, with the frequency first.
        options: Their unit and form.
        pairs: Where in a record each entry's pair begins, for the matrix by rows.
    """
    if not records:
        raise refusal(origin, None, "there are no data")
    if options.form == "ma":
        magnitudes = np.array([[numbers[at] for at in pairs] for _, numbers in records], float)
        check_magnitudes(origin, (line for line, _ in records), magnitudes)
    columns = [0, *(at + part for at in pairs for part in (0, 1))]
    head = [
        "[Version] 2.0",
        f"# {options.unit} s {options.form} r 50",
        f"[Number of Ports] {1 if len(pairs) == 1 else 2}",
        "[Two-Port Data Order] 12_21",
        "[Network Data]",
    ]
    body = [" ".join([numbers[at] for at in columns]) for _, numbers in records]
    text = io.StringIO("\n".join(head + body))
    text.name = "records.ts"
    with np.errstate(all="ignore"):
        frequency, matrix = Touchstone(text).get_sparameter_arrays()
    return frequency, matrix


def _impedance(word: str) -> complex | None:
    try:
        # scikit-rf has written references such as (50+0j).
        return complex(word.replace(",", ".") if is_number(word) else word)
    except ValueError:
        return None
