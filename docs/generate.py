"""Write docs/models from the bundled model files: python docs/generate.py"""

from pathlib import Path

import wormfit
from wormfit.report.figures.diagram import draw_life_cycle
from wormfit.report.pages import model_text


def page_of(name: str) -> str:
    model = wormfit.load_model(name)
    table, document = model_text.model_parameters_table(model), model.document
    season = f", with a period of {model.period:g}" if model.period else ""
    lines = [f"# {model.title}", "", "<!-- Made from the model file by docs/generate.py. -->", ""]
    root = f" The source paper's R0 is wormfit's host-to-host R0 to the power 1/{model.published_root:g}."
    lines += [
        f"`{name}`. {document['description']}",
        "",
        f"Time is in {model.time_unit}s{season}. A fit estimates R0, and calculates `{model.scale}` from it."
        + (root if model.published_root != 1 else ""),
    ]
    lines += [
        "",
        f"![The life cycle]({name}.svg)",
        "",
        "Shaded compartments are infected, and dashed arrows carry infection.",
    ]
    lines += ["", "## Equations", "", "```text", *model_text.equation_lines(model), "```", "", "## Parameters", ""]
    lines += [f"| {' | '.join(row)} |" for row in (table.headings, ["---"] * len(table.headings), *table.rows)]
    scenarios = [f"{key}: {scenario.meaning}" for key, scenario in model.scenarios.items()]
    notes = {
        "Scenarios": scenarios,
        **{key.capitalize(): document.get(key) for key in ("caveats", "sources", "errata")},
    }
    for title, items in notes.items():
        lines += ["", f"## {title}", "", *(f"- {item}" for item in items)] if items else []
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    folder = Path(__file__).parent / "models"
    folder.mkdir(exist_ok=True)
    for bundled in wormfit.available()["models"]:
        (folder / f"{bundled}.md").write_text(page_of(bundled), encoding="utf-8")
        draw_life_cycle(wormfit.load_model(bundled)).save(folder / f"{bundled}.svg")
