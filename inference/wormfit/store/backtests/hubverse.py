"""A backtest's quantiles in the hubverse's format for model output.

A file has columns that identify the task, and then `output_type`, `output_type_id` and `value`. A hub keeps one file
for each model and round, as model-output/MODEL/ROUND-MODEL.csv, and its tools read them as one table with `model_id`.
"""

from collections.abc import Sequence

import pandas as pd

from wormfit.serialise import csv_text
from wormfit.types import ForecastRow


def file_texts(rows: Sequence[ForecastRow]) -> dict[str, str]:
    """Return the text of quantiles.csv and of each file under model-output, by path. With no rows there are none."""
    if not rows:
        return {}
    records = []
    for row, task in zip(rows, _tasks(rows), strict=True):
        for name, forecast in (("model", row["model"]), ("last", row["last"]), ("trend", row["trend"])):
            for level, value in forecast["quantiles"].items() if forecast else ():
                output = {"output_type": "quantile", "output_type_id": level, "value": value}
                records.append({"model_id": f"wormfit-{name}", **task, **output})
    table = pd.DataFrame(records)
    texts = {"quantiles.csv": csv_text(table)}
    for (model, origin), part in table.groupby(list(table.columns[:2])):
        # The name of a round is a date, or else has only letters, digits and underscores.
        name = origin if isinstance(origin, str) else f"time_{origin:.10f}".rstrip("0").rstrip(".").replace(".", "_")
        texts[f"model-output/{model}/{name}-{model}.csv"] = csv_text(part.drop(columns="model_id"))
    return texts


def _tasks(rows: Sequence[ForecastRow]) -> list[dict[str, object]]:
    """Return the columns that identify each row's task, with the origin first.

    `horizon` counts a target's periods from the origin. `replicate` is added if several rows share all the rest.
    """
    origin = "origin_date" if isinstance(rows[0]["origin"], str) else "origin_time"
    unit = "date" if all(isinstance(row["end"], str) for row in rows) else "time"
    table = pd.DataFrame(rows, columns=["origin", "target", "site", "start", "end"])
    order = table["end"].map(lambda end: pd.Period(end, "D").ordinal if isinstance(end, str) else end)
    horizons = order.groupby([table["origin"], table["target"], table["site"]]).rank(method="dense")
    replicates = table.groupby(list(table.columns), sort=False).cumcount() + 1
    table.insert(2, "horizon", horizons.astype(int))
    if replicates.max() > 1:
        table["replicate"] = replicates
    names = {"origin": origin, "site": "location", "start": f"target_start_{unit}", "end": f"target_end_{unit}"}
    return list(table.rename(columns=names).to_dict("records"))
