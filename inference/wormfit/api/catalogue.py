"""What ships with wormfit."""

from wormfit.spec import files


def available() -> dict[str, dict[str, str]]:
    """The bundled `models`, `surveys`, `studies` and `papers`: each name, with a line about it."""

    def titles(kind: files.Kind) -> dict[str, str]:
        return {name: files.read_toml(path)[0]["title"] for name, path in files.bundled(kind).items()}

    surveys = {}
    for name, path in files.bundled("survey").items():
        rows = path.read_text(encoding="utf-8").splitlines()[1:]
        provisional = all("provisional" in row.casefold() for row in rows)
        surveys[name] = f"{len(rows)} row{'s' * (len(rows) > 1)}" + " (provisional)" * provisional
    return {"models": titles("model"), "surveys": surveys, "studies": titles("study"), "papers": titles("paper")}
