"""Jobs on the command line: where to run them, and the queue as text."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from backbone.errors import EdgewardError
from edgeward.history_options import printable

if TYPE_CHECKING:
    from backbone.operating.job_reports import JobReport
    from controller.engine import Engine

Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Weight = Annotated[float, Option(min=0.01, max=100, help="Its share of the cluster, relative to other jobs.")]


def checked_scheduler(text: str) -> str:
    from backbone.naming.address import scheduler_url

    try:
        return scheduler_url(text)
    except ValueError as error:
        raise EdgewardError(f"--scheduler: {error}") from None


def chosen_engine(scheduler: str | None, weight: float) -> "Engine":
    from controller.jobs.choice import engine_for

    return engine_for(None if scheduler is None else checked_scheduler(scheduler), weight)


def queue_text(report: "JobReport") -> str:
    lines = [f"The last plan stays: {report.error}."] if report.error else []
    if report.jobs or (report.scheduler and not report.error):
        where = f"{report.scheduler} (slots: {report.slots})" if report.scheduler else "the controller"
        lines.append(f"Jobs on {where}:" + ("" if report.jobs else " none."))
    for job in report.jobs:
        estimate = f" of about {job['estimate']:.1f}" if job["estimate"] else ""
        lines.append(
            f"  {job['name']}: {job['running']} running, {job['ready']} ready, "
            f"{job['served']:.1f}{estimate} slot-seconds done, {job['age']:.0f} s old"
        )
    return "\n".join(map(printable, lines))
