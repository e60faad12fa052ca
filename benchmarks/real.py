"""Every public LV feeder in a folder, against bisection: python -m benchmarks.real FOLDER"""

import statistics
import sys
from datetime import date
from pathlib import Path

from benchmarks.measuring import computing, documents, median_seconds, milliseconds, publish, table
from benchmarks.released import released_engine
from gridlace.engines.dispatch import Calculator, warm_up
from gridlace.importers.formats import import_model
from gridlace.importers.options import ImportOptions
from gridlace.network.documents.faults import GridlaceError
from gridlace.network.documents.fields import Calculation
from tests.oracles.feeders import reactive_feeder
from tests.oracles.opendss import Circuit, common_limits_kw

POLICIES = ("equal", "proportional_fair", "max_total")
BOUNDS = {"import_max_kw": 14, "export_max_kw": 10}
# Whole networks, and feeders that are not low voltage.
_PASSED_OVER = ("cre21", "ckt5", "ieee8500", "ieee13", "ieee123")
_LOOK_ALIKES = ((1, 40), (2, 80), (3, 110), (4, 144))


def imported(folder):
    """Each feeder at the middle interval of its state."""
    for case in sorted(each for each in folder.iterdir() if each.is_dir()):
        if case.name.endswith(_PASSED_OVER):
            continue
        name = case.name.removeprefix("dss_").replace("_lvft", "")
        model = next(
            iter([*sorted(case.glob("Master.*")), *case.glob("input.json"), *case.glob("*.json")])
        )
        try:
            found = import_model(
                str(model), ImportOptions(day=date(2030, 6, 1), rating_kva=300)
            ).feeders
        except GridlaceError as error:
            print(f"{name} does not import: {error}")
            continue
        for each in found:
            source, intervals = each.feeder["source"], each.state["intervals"]
            voltage = {"source_voltage_pu": source.get("voltage_pu", 1.0)}
            yield name, each.feeder, voltage | intervals[len(intervals) // 2]


def cases(folder):
    alike = ((f"look-alike {seed}", *reactive_feeder(seed, size)) for seed, size in _LOOK_ALIKES)
    for name, feeder, interval in (*imported(folder), *alike):
        checked, base = documents(feeder, interval)
        if Calculator(checked).compute(base, Calculation()).summary.status == "failed":
            print(f"{name} has no power flow solution at its own load")
            continue
        bounded = [each | BOUNDS for each in feeder["connections"]]
        yield name, "yes", feeder | {"connections": bounded}, interval
        yield name, "no", feeder, interval


def total_kw(task):
    summary = task().summary
    return summary.import_total_kw + summary.export_total_kw


def measure(name, bounded, feeder, interval, released):
    case = documents(feeder, interval)
    tasks = [computing(*case, policy=policy) for policy in POLICIES]
    # OpenDSS's own defaults, where the tests ask it for many more digits.
    circuit = Circuit(feeder, interval, tolerance=1e-4, iterations_max=15)
    *times_s, bisection_s = median_seconds(*tasks, lambda: common_limits_kw(circuit), budget_s=1.0)
    equal, fair, _ = tasks
    # The release knows three-phase sources only.
    is_comparable = bounded == "yes" and "phases" not in feeder["source"]
    row = {
        "name": name,
        "bounded": bounded,
        "customers": len(feeder["connections"]),
        "equal_s": times_s[0],
        "ratios": [each / bisection_s for each in times_s],
        "proved": [task().summary.certificate.proved for task in tasks],
        "of_solver": total_kw(fair) / total_kw(computing(*case, engine="lp", policy=POLICIES[1])),
        "when_proved": total_kw(computing(*case, policy="equal", safety="proved"))
        / total_kw(equal),
        "of_released": total_kw(equal) / released(*case, "equal")() if is_comparable else None,
    }
    print(row, flush=True)
    return row


def by_feeder(rows):
    header = [
        "Feeder",
        "Customers",
        "Bounds",
        "`equal`",
        "Of bisection: `equal`",
        "`proportional_fair`",
        "`max_total`",
        "Proved",
        "Total of the release's",
        "`safety: proved` keeps",
        "Fair total of LP's",
    ]
    return table(
        header,
        (
            (
                row["name"],
                row["customers"],
                row["bounded"],
                milliseconds(row["equal_s"]),
                *(f"{ratio:.2f}" for ratio in row["ratios"]),
                f"{sum(row['proved'])} of 3",
                *(
                    f"{share:.1%}" if share else ""
                    for share in (row["of_released"], row["when_proved"], row["of_solver"])
                ),
            )
            for row in rows
        ),
    )


def overall(rows):
    for kind, is_alike in (("Public", False), ("Look-alike", True)):
        chosen = [row for row in rows if row["name"].startswith("look-alike") == is_alike]
        ratios = zip(*(row["ratios"] for row in chosen), strict=True)
        yield (
            kind,
            len(chosen),
            *(f"{statistics.median(each):.2f}, {max(each):.2f}" for each in ratios),
        )


if __name__ == "__main__":
    warm_up()
    with released_engine() as released:
        measured = [measure(*case, released) for case in cases(Path(sys.argv[1]))]
    publish(
        "reference/benchmarks.md",
        real_overall=table(
            ["Feeders", "Cases", *(f"`{each}`" for each in POLICIES)], overall(measured)
        ),
        real=by_feeder(measured),
    )
