"""Writing a report together with the files that are handed over with it."""

from pathlib import Path

from wormfit.report.handover.brief import write_brief
from wormfit.report.handover.workbook import write_workbook
from wormfit.report.pages.page import Page


def write_report(page: Page, folder: Path) -> None:
    """Write the page and, if it is a run's or a batch's, its brief and its workbook."""
    page.write(folder)
    if page.units:
        write_brief(page, folder / "brief.docx")
        write_workbook(page.sheets, page.units, page.mark, folder / "results.xlsx")
