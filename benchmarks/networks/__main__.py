"""python -m benchmarks.networks [simbench [EVERY] | opendss FOLDER | harsh [CASES]]

Each part rewrites its table in docs/reference/networks.md, and fails if a limit is passed.
"""

import sys
import warnings

from benchmarks.networks import harsh, opendss_networks, simbench_networks
from gridlace import GridlaceWarning
from gridlace.engines.joint.calculator import warm_up

PARTS = {"simbench": simbench_networks.main, "opendss": opendss_networks.main, "harsh": harsh.main}

if __name__ == "__main__":
    warnings.simplefilter("ignore", GridlaceWarning)
    warm_up()
    sys.exit(bool(PARTS[sys.argv[1]](*sys.argv[2:])))
