"""The certificate against enumeration on harsh feeders: python -m benchmarks.harsh [CASES]

It fails if a proved answer passes a limit, or a derived bound lies below a value that is reached.
The table is written as it goes, so a run that is cut short still says what it found.
"""

import sys
from multiprocessing import Pool

from benchmarks.measuring import publish, table
from gridlace.engines.dispatch import warm_up
from tests.oracles.enumeration import trials

CASES = 200_000
# Away from the seeds that the tests use.
_FIRST_SEED = 1_000_000
_BATCH = 500
# Odd, since the model goes by the parity of the seed.
_REQUEST_EVERY = 9
_HEADER = ["Answer", "Cases", "Past a tolerance", "Worst, in tolerances", "Bounds below the worst"]


def batch(first):
    found, requested = [], []
    for seed in range(first, first + _BATCH):
        found += (own := list(trials(seed)))
        if seed % _REQUEST_EVERY == 0 and not all(t.proved or t.base_is_broken for t in own):
            requested += trials(seed, must_prove=True)
    return found, requested


def rows(found, requested):
    for name, chosen in {
        "Proved": [trial for trial in found if trial.proved],
        "Safe by the search": [t for t in found if not t.proved and not t.base_is_broken],
        "Base case broken": [trial for trial in found if trial.base_is_broken],
        "Again, with `safety: proved`": requested,
    }.items():
        excess, below = [t.excess for t in chosen], sum(t.bound_shortfall > 0 for t in chosen)
        yield (
            name,
            f"{len(chosen):,}",
            sum(each > 1 for each in excess),
            f"{max(excess):.2f}",
            below,
        )


def main(count):
    found, requested = [], []
    warm_up()
    with Pool() as pool:
        for some, again in pool.imap(batch, range(_FIRST_SEED, _FIRST_SEED + count, _BATCH)):
            found, requested = found + some, requested + again
            print(*(t for t in some + again if t.excess > 1 or t.bound_shortfall > 0), sep="\n")
            publish("reference/benchmarks.md", harsh=table(_HEADER, rows(found, requested)))
            if len(found) >= count:
                break
    return not all(t.proved for t in requested) or any(
        (t.proved and t.excess > 1) or t.bound_shortfall > 0 for t in found + requested
    )


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else CASES))
