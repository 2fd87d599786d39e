"""Finds the surge that earns the fleet most, and plots the takings and the wait by zone.

usage: optimise.py FLEET_PROGRAM FOLDER
"""

import csv
import json
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

program, folder = sys.argv[1], Path(sys.argv[2])
tried: dict[float, float] = {}


def run(*flags: str) -> dict:
    """The run's JSON. The model's errors go to standard error, and raise an exception here."""
    return json.loads(subprocess.run([program, "--json", *flags], stdout=subprocess.PIPE, check=True).stdout)


def loss(surge: float) -> float:
    # Every call has the same seeds, so two surges differ by less noise than two runs do.
    study = run(f"--surge={surge}", "--replications=20")
    tried[surge] = study["replications"]["results"]["takings"]["mean"]
    return -tried[surge]


best = minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 0.02})
print(f"the best surge is {best.x:.2f}, with takings of {-best.fun:.0f}")

run(f"--surge={best.x}", "--sample-every=15", f"--tables={folder}", "--only-tables=series")
waits: dict[str, dict[float, float]] = {}
with open(folder / "series.csv", newline="") as file:
    for row in csv.DictReader(file):
        if row["statistic"] == "wait" and row["group"] and row["mean"]:
            waits.setdefault(row["group"], {})[float(row["time"])] = float(row["mean"])

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
left.scatter(list(tried), list(tried.values()))
left.set(xlabel="surge", ylabel="takings")
for zone, series in waits.items():
    right.plot(list(series), list(series.values()), label=zone)
right.set(xlabel="minute", ylabel="mean wait")
right.legend()
figure.savefig(folder / "fleet.png")
