"""Replays many files, here or on a Dask cluster. Finished files are skipped, and a bad one stops no other."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ksteer_gadgets.errors import KsteerError, describe
from ksteer_gadgets.mrd.files import MessageFile, is_twix
from ksteer_gadgets.mrd.foreign import START_BYTES
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_server.replay.single import ReplayOptions, replay
from ksteer_server.replay.source import open_scan

_RAW_SUFFIXES = (".h5", ".hdf5", ".hdf", ".mrd", ".ismrmrd", ".bin", ".dat")
_CONNECT_TIMEOUT_S = 10


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path


@dataclass(frozen=True)
class Result:
    job: Job
    image_count: int = 0
    error: str | None = None
    was_done: bool = False
    notes: list[str] = field(default_factory=list)


def plan_jobs(inputs: Sequence[Path], folder: Path, suffix: str) -> list[Job]:
    """One job per file. The files of a folder keep their place below it."""
    jobs: dict[Path, Job] = {}
    sources = {
        source.absolute(): source.relative_to(given) if given.is_dir() else Path(source.name)
        for given in inputs
        for source in (_raw_files(given, folder) if given.is_dir() else [given])
    }
    stems = Counter(relative.with_suffix("") for relative in sources.values())
    for source, relative in sources.items():
        # A twix file often lies beside its own conversion.
        is_twin = relative.suffix.lower() == ".dat" and stems[relative.with_suffix("")] > 1
        name = (relative.name if is_twin else relative.stem) + suffix
        job = Job(source, (folder / relative).with_name(name).absolute())
        if jobs.setdefault(job.output, job).source != job.source:
            raise KsteerError(f"{jobs[job.output].source} and {source} would both be written to {job.output}")
        if job.output.resolve() == source.resolve():
            raise KsteerError(f"the output would replace the raw data in {source}; choose another folder")
    if not jobs:
        raise KsteerError(f"there are no raw files ({', '.join(_RAW_SUFFIXES)}) in {inputs[0]}")
    return list(jobs.values())


def _raw_files(folder: Path, output_folder: Path) -> list[Path]:
    """All but hidden files, and the results in an output folder that lies within."""
    results = output_folder.resolve() if folder.resolve() in output_folder.resolve().parents else None
    return sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in _RAW_SUFFIXES
        and path.is_file()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and results not in path.resolve().parents
        and (path.suffix.lower() != ".dat" or _may_be_twix(path))
    )


def _may_be_twix(path: Path) -> bool:
    """Many other programs write `.dat` files. One that cannot be read gets a job, which reports why."""
    try:
        with path.open("rb") as file:
            return is_twix(file.read(START_BYTES))
    except OSError:
        return True


def run_job(job: Job, options: ReplayOptions) -> Result:
    notes: list[str] = []
    try:
        return Result(job, replay(job.source, [job.output], options, notes.append), notes=notes)
    except Exception as error:
        return Result(job, error=describe(error), notes=notes)


def run_batch(jobs: Sequence[Job], options: ReplayOptions, scheduler: str | None = None) -> Iterator[Result]:
    """Yield a result for every job. Outputs appear atomically, so one that exists is finished."""
    waiting = []
    for job in jobs:
        if job.output.exists() and not options.overwrite:
            yield Result(job, was_done=True)
        else:
            waiting.append(job)
    # A scan that names a noise scan must wait until that one has been seen.
    dependants = [job for job in waiting if _needs_noise_scan(job, options)]
    rounds = ([job for job in waiting if job not in dependants], dependants)
    if scheduler is None:
        yield from (run_job(job, options) for jobs_of_round in rounds for job in jobs_of_round)
    else:
        yield from _on_cluster(rounds, options, scheduler)


def _needs_noise_scan(job: Job, options: ReplayOptions) -> bool:
    if not job.source.is_file():
        return False  # A pipe can be read only once.
    try:
        header, _ = open_scan(MessageFile(job.source, options.group, options.config))
        return bool(parse_header(header.xml, options.config).noise_measurement_id)
    except KsteerError:
        return False  # Its own job reports the cause.


def _on_cluster(rounds: Sequence[list[Job]], options: ReplayOptions, scheduler: str) -> Iterator[Result]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise KsteerError("--dask needs the `dask` extra: pip install '.[dask]' in ksteer's folder") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise KsteerError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
    with client:
        for jobs in rounds:
            futures = {client.submit(run_job, job, options, pure=False): job for job in jobs}
            for future in as_completed(futures):
                try:
                    yield future.result()
                except Exception as error:
                    yield Result(futures[future], error=f"its worker failed: {describe(error)}")
