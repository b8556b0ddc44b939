"""Carrying out a plan: running its jobs, and passing each result to the index and the log."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from edf2arrow.batch.loop import Failure, RecordingLoop
from edf2arrow.errors import Edf2ArrowError
from edf2arrow.jobs.runner import Runner
from edf2arrow.lake.index.snapshot import Snapshot
from edf2arrow.lake.index.updating import IndexWriter
from edf2arrow.lake.ingest.job import ConversionJob, JobResult
from edf2arrow.lake.ingest.planning import failed, shared_names_note
from edf2arrow.lake.ingest.reports import ConversionInterrupt, ConvertReport, Outcome, report_of
from edf2arrow.lake.write import staging
from edf2arrow.transforms.options import TransformOptions


class Conversion:
    """This carries out one run of `convert`.

    For each source, `plan` has a job or a result that is known already.
    `log` gets each outcome as soon as it is known.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        plan: Sequence[ConversionJob | JobResult],
        options: TransformOptions,
        runner: Runner,
        log: Callable[[Outcome], object] | None,
    ) -> None:
        self._snapshot = snapshot
        self._log = log
        # These three are keyed by the source's position in the plan.
        self._known: dict[int, JobResult] = {}
        self._jobs: dict[int, ConversionJob] = {}
        self._outcomes: dict[int, Outcome] = {}
        for position, item in enumerate(plan):
            if isinstance(item, JobResult):
                self._known[position] = item
                self._outcomes[position] = item.outcome
            else:
                self._jobs[position] = item
                self._outcomes[position] = Outcome(item.entry.shown, item.id, "planned")
        entries = [job.entry for job in self._jobs.values()]
        self._loop = RecordingLoop(entries, runner, options, lake=snapshot.store.root)
        self._id_by_content: dict[str, str] = {}

    def _record(self, position: int, result: JobResult) -> None:
        """Keep and log a source's outcome, with a note if another id has the same content."""
        outcome = result.outcome
        content = result.entry and result.entry.facts.identity_content
        if content and outcome.id:
            twin = self._id_by_content.setdefault(content, outcome.id)
            if twin != outcome.id and outcome.status == "converted":
                outcome.notes.append(f"it has the same SHA-256 as {twin!r}")
        self._outcomes[position] = outcome
        self._loop.labels |= result.labels
        if self._log:
            self._log(outcome)

    def _learn_contents_of_lake(self) -> None:
        """Remember the content of each recording that stays, to point out a second copy of it."""
        replaced = {job.id for job in self._jobs.values() if job.overwrite}
        for id in self._snapshot.ids:
            facts = self._snapshot.facts(id)
            if id not in replaced and facts and facts.identity_content:
                self._id_by_content.setdefault(facts.identity_content, id)

    def _run_jobs(self, index: IndexWriter | None) -> None:
        """Run the jobs, and pass each result to the log and the index as soon as it arrives."""
        if not self._jobs:
            return
        self._learn_contents_of_lake()
        positions = list(self._jobs)
        for result in self._loop.run(list(self._jobs.values()), ordered=False):
            position = positions[result.index]
            if isinstance(result, Failure):
                self._record(position, failed(result.entry, self._jobs[position].id, result.reason))
                continue
            notes = result.value.outcome.notes
            notes += result.entry.notes
            notes += [warning.rstrip(".") for warning in result.warnings]
            self._record(position, result.value)
            if index and result.value.entry:
                index.add(result.value.entry)

    def _record_unreported(self) -> None:
        """After an interruption, find the recordings that reached the lake before their results."""
        stopped = {
            job.id: position
            for position, job in self._jobs.items()
            if self._outcomes[position].status == "planned"
        }
        for id in self._snapshot.changed(stopped):
            with suppress(Edf2ArrowError):
                if result := self._jobs[stopped[id]].unreported_result():
                    self._record(stopped[id], result)

    def carry_out(self, dry_run: bool, notes: list[str]) -> ConvertReport:
        """Run the jobs and report. `notes` are remarks on the whole run."""
        index = None if dry_run else IndexWriter(self._snapshot)
        try:
            try:
                for position, result in self._known.items():
                    self._record(position, result)
                self._run_jobs(index)
            finally:
                if index:
                    staging.recover(self._snapshot.store)
                    index.flush()
        except KeyboardInterrupt:
            # Neither a second Ctrl-C nor a store that is out of reach may cost the report.
            with suppress(KeyboardInterrupt, Edf2ArrowError, OSError):
                if not dry_run:
                    self._record_unreported()
            raise ConversionInterrupt(report_of(list(self._outcomes.values()), notes)) from None
        statuses = {outcome.status for outcome in self._outcomes.values()}
        if statuses & {"converted", "skipped"} and "planned" not in statuses:
            notes = notes + self._loop.unused_map_rows()
        has_safe_names = any(job.settings.names == "safe" for job in self._jobs.values())
        if has_safe_names and "converted" in statuses:
            lake_now = Snapshot(self._snapshot.store, self._snapshot.shards)
            notes = notes + shared_names_note(lake_now)
        return report_of(list(self._outcomes.values()), notes)
