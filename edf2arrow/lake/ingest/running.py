"""Carrying out a plan: running its jobs, and passing each result to the index and the log."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from edf2arrow.errors import Edf2ArrowError
from edf2arrow.jobs import workers
from edf2arrow.jobs.runner import Runner
from edf2arrow.lake.index.snapshot import Snapshot
from edf2arrow.lake.index.updating import IndexWriter
from edf2arrow.lake.ingest.job import ConversionJob, JobResult
from edf2arrow.lake.ingest.planning import failed
from edf2arrow.lake.ingest.reports import ConversionInterrupt, ConvertReport, Outcome, report_of
from edf2arrow.lake.write import staging
from edf2arrow.model.feed import Feed
from edf2arrow.storage.locations import Location
from edf2arrow.storage.stores import Store
from edf2arrow.transforms.steps import Steps


def _is_in_process(store: Store, jobs: Sequence[ConversionJob]) -> bool:
    """An fsspec filesystem may live in this process's memory, where no worker would find it."""
    sources = [job.entry.source for job in jobs]
    places = [store.root, *(source for source in sources if isinstance(source, Location))]
    return any(place.is_in_process for place in places) or any(isinstance(s, Feed) for s in sources)


class Conversion:
    """`notes` are of the whole run. `log` gets each outcome as soon as it is known."""

    def __init__(
        self,
        snapshot: Snapshot,
        steps: Steps,
        items: Sequence[ConversionJob | JobResult],
        notes: list[str],
        log: Callable[[Outcome], object],
    ) -> None:
        self._snapshot, self._steps, self._items = snapshot, steps, items
        self._notes, self._log = notes, log
        self._outcomes = [
            item.outcome
            if isinstance(item, JobResult)
            else Outcome(item.entry.shown, item.id, "planned")
            for item in items
        ]
        self._map_rows: set[str] = set()
        self._by_content: dict[str, str] = {}

    def _take(self, place: int, result: JobResult) -> None:
        outcome, content = result.outcome, result.entry and result.entry.facts.identity_content
        if content and outcome.id:
            twin = self._by_content.setdefault(content, outcome.id)
            if twin != outcome.id and outcome.status == "converted":
                outcome.notes.append(f"it has the same SHA-256 as {twin!r}")
        self._outcomes[place] = outcome
        self._map_rows |= result.map_rows
        self._log(outcome)

    def _run_jobs(self, run: Runner, index: IndexWriter | None) -> None:
        snapshot = self._snapshot
        due = {
            place: job for place, job in enumerate(self._items) if isinstance(job, ConversionJob)
        }
        if not due:
            return
        places, jobs = list(due), list(due.values())
        replaced = {job.id for job in jobs if job.overwrite}
        for id in snapshot.ids:
            if id not in replaced and (facts := snapshot.facts(id)) and facts.identity_content:
                self._by_content.setdefault(facts.identity_content, id)
        for number, result in run.each(
            jobs, _is_in_process(snapshot.store, jobs), in_memory=snapshot.store.root.is_in_memory
        ):
            if isinstance(result, Exception):
                result = failed(jobs[number].entry, jobs[number].id, workers.reason(result))
            self._take(places[number], result)
            if index and result.entry:
                index.add(result.entry)

    def _take_unreported(self) -> None:
        """A recording may have reached the lake while its result was still on the way."""
        stopped = {
            job.id: (place, job)
            for place, job in enumerate(self._items)
            if isinstance(job, ConversionJob) and self._outcomes[place].status == "planned"
        }
        for place, job in map(stopped.__getitem__, self._snapshot.changed(stopped)):
            with suppress(Edf2ArrowError):
                if result := job.unreported_result():
                    self._take(place, result)

    def carry_out(self, run: Runner, dry_run: bool) -> ConvertReport:
        index = None if dry_run else IndexWriter(self._snapshot)
        try:
            try:
                for place, item in enumerate(self._items):
                    if isinstance(item, JobResult):
                        self._take(place, item)
                self._run_jobs(run, index)
            finally:
                if index:
                    staging.recover(self._snapshot.store)
                    index.flush()
        except KeyboardInterrupt:
            # Neither a second Ctrl-C nor a store that is out of reach may cost the report.
            with suppress(KeyboardInterrupt, Edf2ArrowError, OSError):
                if not dry_run:
                    self._take_unreported()
            raise ConversionInterrupt(report_of(self._outcomes, self._notes)) from None
        statuses = {outcome.status for outcome in self._outcomes}
        if statuses & {"converted", "skipped"} and "planned" not in statuses:
            self._notes += self._steps.unused_map_rows(self._map_rows)
        return report_of(self._outcomes, self._notes)
