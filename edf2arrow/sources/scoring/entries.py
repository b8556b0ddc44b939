"""What every reader of a scoring format gives: annotations, and findings about the rest."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Context, Decimal
from fractions import Fraction

from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.findings import Finding, Findings
from edf2arrow.edf.numbers import EXACT, to_decimal
from edf2arrow.errors import OptionError, TableError, warn
from edf2arrow.model.feed import Feed, Origin
from edf2arrow.model.given_annotations import make_annotation
from edf2arrow.model.stages import stage_of
from edf2arrow.sources.scoring.scoring_options import ScoringOptions
from edf2arrow.sources.scoring.sheet_conventions import Conventions
from edf2arrow.sources.scoring.stage_texts import UNSCORED, stage_code

# Scoring often overhangs a recording by some epochs. Beyond these seconds, an event is far from it.
NEAR_SECONDS = 300
# Fifteen digits before the point and nine after it fit, so a division is exact.
_ORDINARY = Context(prec=24)
_LIST = re.compile(r"""\[[^\[\]]*\]|\((['"].*)?\)""", re.DOTALL)


def _joined_channels(cell: str) -> str:
    """Turn a list as Python, NumPy or JSON write it, such as `['Cz', 'Pz']`, into `Cz,Pz`."""
    if not _LIST.fullmatch(cell):
        return cell
    quoted = [label for _, label in re.findall(r"""(['"])(.*?)\1""", cell)]
    return ",".join(quoted or map(str.strip, cell[1:-1].split(",")))


def _ordinary_seconds(value: object) -> Decimal | None:
    """Return a fraction as a decimal if it is not negative, huge, or finer than a nanosecond."""
    if type(value) is not Fraction:
        return None
    numerator, denominator = value.as_integer_ratio()
    if not 0 <= numerator < 10**15 or 10**9 % denominator:
        return None
    return Decimal(numerator) if denominator == 1 else _ORDINARY.divide(numerator, denominator)


class Scoring:
    """Collects one companion's annotations, on the clock of `feed`.

    If `strict`, as for values given in Python, a row that cannot be read is an error.
    """

    def __init__(
        self, name: str, feed: Feed, options: ScoringOptions, strict: bool = False
    ) -> None:
        self.name = name
        self.feed = feed
        self.options = options
        self.strict = strict
        self.conventions = Conventions()
        self.annotations: list[Annotation] = []
        self.findings: list[Finding] = []
        # Only a companion that is itself a recording has origins.
        self.origins: tuple[Origin, ...] = ()
        self._row_errors: list[str] = []
        self._unknown_codes: set[int] = set()

    def add(
        self, onset: object, duration: object, text: object, channel: str | None = None
    ) -> None:
        if channel:
            channel = _joined_channels(channel)
        start = _ordinary_seconds(onset)
        length = _ordinary_seconds(duration)
        if start is not None and (length is not None or duration is None) and isinstance(text, str):
            # This shortcut gives the same result, and saves most of the time for a long file.
            self.annotations.append(Annotation(start, length, text, None, None, channel or None))
        else:
            self.annotations.append(make_annotation(onset, duration, text, channel))

    def stage_text(self, value: object, *, numbers: bool = True) -> object:
        """Translate a value by --stage-codes. A number that they lack is unscored; a word stays.

        `numbers` is false outside a column of stages, where a number may as well be a trigger.
        """
        codes = self.options.stage_codes
        if not codes:
            return value
        code = stage_code(str(value))
        if isinstance(code, str):
            return codes.get(code, value)
        if not numbers:
            return value
        if code not in codes:
            self._unknown_codes.add(code)
        return codes.get(code, UNSCORED)

    def skip_row(self, location: str, error: OptionError) -> None:
        """Keep the error of a row at a `location` such as "line 3", or raise it if `strict`."""
        message = f"{location}: {error}"
        if self.name:
            message = f"{self.name}, {message}"
        if self.strict:
            raise TableError(message) from None
        self._row_errors.append(message)

    @contextmanager
    def row(self, location: str) -> Iterator[None]:
        """Guard the reading of one row. An OptionError skips it, as `skip_row` does."""
        try:
            yield
        except OptionError as error:
            self.skip_row(location, error)

    def note_other_night(self, evidence: str) -> None:
        """Add a finding that the companion is of another night, as the clause `evidence` shows."""
        findings = Findings(self.findings)
        findings.add(
            "companion-outside",
            f"{evidence}, but the recording starts at {self.feed.start_time}. "
            "Check that both are of one night",
        )
        self.findings = list(findings)

    def finish(self) -> None:
        """Add the findings about the companion as a whole. Raise if every row was unreadable."""
        errors = self._row_errors
        if errors and not self.annotations:
            raise TableError(errors[0])
        if unknown := sorted(self._unknown_codes):
            warn(
                f"{self.name}: --stage-codes has no stage for {', '.join(map(str, unknown[:20]))}, "
                "so those epochs are unscored. REM is 4 in aasm and 5 in rk; a list such as "
                "0=W,1=N1,2=N2,3=N3,5=R,9=? names each code."
            )
        findings = Findings(self.findings)
        if errors:
            findings.add("companion-row", errors[0].rstrip("."), count=len(errors))
        if not self.annotations and not self.strict:
            findings.add("companion-empty", f"{self.name} holds no annotations")
        self._note_far_events(findings)
        self.findings = list(findings)

    def _note_far_events(self, findings: Findings) -> None:
        """Add a finding if an event lies far from the samples, or a stage runs far beyond them."""
        end = self.feed.timeline.bounds[1] if self.feed.sampled_signals else 0
        if not end:
            return
        latest = to_decimal(end + NEAR_SECONDS)
        far = [
            event
            for event in self.annotations
            if event.onset > latest
            or (event.onset < 0 and EXACT.add(event.onset, event.duration or 0) < -NEAR_SECONDS)
        ]
        if far:
            findings.add(
                "companion-outside",
                f"{far[0].onset:f} s, the onset of an event in {self.name or 'the rows given'}, "
                f"is far outside the recording's {float(end):g} s. Check the unit, and that both "
                "are of one night",
                count=len(far),
            )
            return
        # Unscored time may overhang: Sleep-EDF fills each hypnogram up to 24 hours with it.
        overlong = [
            event
            for event in self.annotations
            if EXACT.add(event.onset, event.duration or 0) > latest
            and stage_of(event.text) not in (None, "?")
        ]
        if overlong:
            findings.add(
                "companion-outside",
                f"the stage at {overlong[0].onset:f} s in {self.name or 'the rows given'} lasts "
                f"{overlong[0].duration:f} s, far beyond the recording's {float(end):g} s. Check "
                "its duration",
                count=len(overlong),
            )
