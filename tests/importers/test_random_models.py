"""Each random model is refused, or warned of by name, or has envelopes that hold in its own tool.

`GRIDLACE_IMPORT_SEEDS=1000 pytest -s` makes a campaign of it, and prints the count of each outcome.
"""

import os
from collections import Counter

import pandapower as pp
import pytest

from gridlace.importers.opendss.script.catalogue import CATALOGUE as OPENDSS
from gridlace.importers.pandapower.catalogue import CATALOGUE as PANDAPOWER
from gridlace.importers.report import RefusedError
from tests.importers.importing import imported_all
from tests.importers.random_models import opendss_script, pandapower_net
from tests.importers.replaying import broken_in_opendss, broken_in_pandapower

SEEDS = int(os.environ.get("GRIDLACE_IMPORT_SEEDS", 16))

pytestmark = pytest.mark.filterwarnings("ignore")


def outcome_of(file, drawn, catalogue, broken_in, policy, with_upstream):
    """A warning excuses a broken limit only if it names it, or a property that is not read."""
    try:
        result = imported_all(file, with_upstream=with_upstream)
    except RefusedError:
        return "refused"
    warnings = "\n".join(
        each for part in (result, *result.feeders) for each in part.report.warnings
    )
    last = {(kind, name): value for kind, name, value in drawn}
    unread = [
        name
        for (kind, name), value in last.items()
        if (cause := catalogue[kind].unsupported.get(name)) and not cause.is_harmless(value)
    ]
    named = [name for name in unread if f'"{name}"' in warnings]
    if "power flow stopped" in warnings:
        return "warned"
    if (broken := broken_in(file, result, policy)) is None:
        return "no safe envelopes" if result.feeders else "refused"
    if not broken:
        return "held"
    if named or all(f'"{each}"' in warnings or f" {each} " in warnings for each in broken):
        return "warned"
    return f"broken in silence: {broken}, with {drawn}"


def opendss_outcome(seed, folder, with_upstream):
    text, drawn = opendss_script(seed)
    (folder / "master.dss").write_text(text)
    policy = ("equal", "max_total")[seed % 2]
    return outcome_of(
        folder / "master.dss", drawn, OPENDSS, broken_in_opendss, policy, with_upstream
    )


def pandapower_outcome(seed, folder, with_upstream):
    net, drawn = pandapower_net(seed)
    pp.to_json(net, folder / "net.json")
    policy = ("equal", "max_total")[seed % 2]
    return outcome_of(
        folder / "net.json", drawn, PANDAPOWER, broken_in_pandapower, policy, with_upstream
    )


@pytest.mark.parametrize(
    ("outcome", "count", "with_upstream"),
    [
        (opendss_outcome, SEEDS, False),
        (pandapower_outcome, SEEDS // 4, False),
        (opendss_outcome, SEEDS // 2, True),
        (pandapower_outcome, SEEDS // 8, True),
    ],
    ids=["opendss", "pandapower", "opendss network", "pandapower network"],
)
def test_no_limit_is_dropped_in_silence(outcome, count, with_upstream, tmp_path):
    outcomes = {seed: outcome(seed, tmp_path, with_upstream) for seed in range(count)}
    counts = Counter(outcomes.values())
    print(dict(counts))
    assert not {seed: each for seed, each in outcomes.items() if each.startswith("broken")}
    assert counts["held"] >= count / 2
