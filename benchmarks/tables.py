"""The tables of results that the documentation shows."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parents[1] / "docs" / "results"


def save(name: str, rows: Iterable[dict[str, Any]]) -> None:
    """Print the rows as they come, and then replace the stored table."""
    kept = []
    for row in rows:
        print(f"{name}:", ", ".join(f"{key} = {value}" for key, value in row.items()), flush=True)
        kept.append(row)
    with (RESULTS / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(kept[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(kept)


def load(name: str) -> list[dict[str, str]]:
    """Return a stored table."""
    with (RESULTS / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
