"""One report for a network, however many feeders it has."""

from collections.abc import Mapping

from gridlace.importers.report import Heading, Report
from gridlace.network.documents.faults import Fault


class OwnReport(Report):
    """A feeder's, which keeps each remark apart from the names in it."""

    def __init__(self) -> None:
        super().__init__()
        self.remarks: list[tuple[Heading, str, tuple[str, ...]]] = []
        # By the field that they are about.
        self.slips: dict[str, str] = {}

    def add(self, heading: Heading, remark: str, *names: str) -> None:
        super().add(heading, remark, *names)
        self.remarks.append((heading, remark, names))

    def add_alone(self, heading: Heading, remark: str) -> None:
        """For one whose figures are the feeder's own, and which the summary has as a total."""
        super().add(heading, remark)

    def add_slip(self, warning: Fault) -> None:
        self.add_alone("warning", warning.detail)
        field = "/".join(each for each in warning.pointer.split("/") if not each.isdigit())
        self.slips.setdefault(field, warning.detail)


def sum_up(reports: Mapping[str, OwnReport], summary: Report) -> None:
    """A remark that names no element names its feeders, and one slip stands for all of its kind."""
    first_slip: dict[str, str] = {}
    for feeder_id, report in reports.items():
        for heading, remark, names in report.remarks:
            summary.add(heading, remark if names else f"{remark}; in", *(names or [feeder_id]))
        for field, detail in report.slips.items():
            first = first_slip.setdefault(field, detail)
            summary.add("warning", f"{first}; this or the like in", feeder_id)
