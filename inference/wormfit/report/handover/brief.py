"""brief.docx: a report's answer, main figure, costs and limits, on two pages for someone who decides."""

import io
from pathlib import Path

from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.pages.page import Page
from wormfit.report.paper_tables import printable

_MOST_LETTERS = 7100  # that fit on two pages without a figure
_LETTERS_PER_INCH = 600  # of the page's height
_FIGURE_WIDTH, _LEAST_HEIGHT, _MOST_HEIGHT = 5.5, 3.2, 6.0  # inches that a figure may take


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
    limits, room = [*page.reasons, *page.warnings, *page.caveats], _MOST_LETTERS
    if picture := page.main_figure:
        texts = [*limits, *(text for _, paragraphs in page.questions for text in paragraphs)]
        spare_height = (room - 500 - sum(len(text) + 60 for text in texts)) / _LETTERS_PER_INCH
        width, height = picture.figure.get_size_inches()
        scale = min(_FIGURE_WIDTH / width, min(max(spare_height, _LEAST_HEIGHT), _MOST_HEIGHT) / height)
        room -= round(scale * height * _LETTERS_PER_INCH)
        document.add_picture(_as_png(picture), width=Inches(scale * width))
        document.add_paragraph().add_run(printable(picture.caption)).italic = True
    for question, paragraphs in page.questions:
        for index, text in enumerate(paragraphs):
            paragraph = document.add_paragraph()
            paragraph.add_run("" if index else f"{question} ").bold = True
            paragraph.add_run(printable(text))
    room -= sum(len(paragraph.text) for paragraph in document.paragraphs)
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
