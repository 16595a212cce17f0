"""brief.docx: a report's answer, main figure, costs and limits, on two pages for someone who decides."""

import io
from pathlib import Path

from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.pages.page import Page
from wormfit.report.paper_tables import printable

_MOST_LETTERS = 5200  # that fit on two pages beside a figure
_LARGEST_FIGURE = 5.5, 3.2  # inches


def write_brief(page: Page, path: Path) -> None:
    """Write the page's first screen. Its warnings and limits are cut short, with a remark, if they would not fit."""
    import docx
    from docx.shared import Inches, Pt

    document = docx.Document()
    section, normal = document.sections[0], document.styles["Normal"]
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = Inches(0.8)
    normal.font.name, normal.font.size, normal.paragraph_format.space_after = "Calibri", Pt(10), Pt(4)
    section.header.paragraphs[0].text = page.mark
    document.core_properties.author, document.core_properties.comments = "wormfit", ""
    document.add_heading(printable(page.title), 1)
    verdict = document.add_paragraph().add_run(printable(page.verdict))
    verdict.bold, verdict.font.size = True, Pt(12)
    if picture := page.main_figure:
        width, height = picture.figure.get_size_inches()
        scale = min(_LARGEST_FIGURE[0] / width, _LARGEST_FIGURE[1] / height)
        document.add_picture(_as_png(picture), width=Inches(scale * width))
        document.add_paragraph().add_run(printable(picture.caption)).italic = True
    for question, paragraphs in page.questions:
        for index, text in enumerate(paragraphs):
            paragraph = document.add_paragraph()
            paragraph.add_run("" if index else f"{question} ").bold = True
            paragraph.add_run(printable(text))
    room = _MOST_LETTERS - sum(len(paragraph.text) for paragraph in document.paragraphs)
    limits = [*page.reasons, *page.warnings, *page.caveats]
    if limits:
        document.add_heading("Main limits", 2)
    for index, text in enumerate(limits):
        room -= len(text) + 60  # since its last line is partly empty
        if room < 0 < index:
            document.add_paragraph(f"The full report lists {len(limits) - index} more.")
            break
        document.add_paragraph(printable(text), "List Bullet")
    document.save(str(path))


def _as_png(picture: Picture) -> io.BytesIO:
    image = io.BytesIO()
    with styled():
        picture.figure.savefig(image, format="png", dpi=150)
    return image
