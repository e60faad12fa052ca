"""The bounds against every corner of small, weak networks."""

from benchmarks.measuring import publish, table
from benchmarks.networks.imported import PAGE
from tests.support.networks import enumerated_trial

# Away from the seeds that the tests use.
_FIRST_SEED = 10_000
_HEADER = ["Model", "Base case", "Cases", "Worst, in tolerances", "Bounds below the worst"]


def main(count="10000"):
    rows, has_failed = [], False
    for model in ("balanced", "unbalanced"):
        tried = [enumerated_trial(_FIRST_SEED + seed, model) for seed in range(int(count))]
        print(f"{model}: {tried.count(None)} with no solution or no bound for the base case")
        for is_broken in (False, True):
            own = [each for each in tried if each and each.is_broken == is_broken]
            missed = [each for each in own if each.excess > 1 or each.bound_shortfall > 0.001]
            print(*missed, sep="\n")
            worst, below = max(e.excess for e in own), sum(e.bound_shortfall > 0.001 for e in own)
            base = "broken" if is_broken else "holds"
            rows.append([model, base, f"{len(own):,}", f"{worst:.2f}", below])
            has_failed |= bool(missed)
    publish(PAGE, harsh=table(_HEADER, rows))
    return has_failed
