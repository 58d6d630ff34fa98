"""python -m tests.faultsim.cluster --seeds N [--first S] [--processes P] [--trace]"""

import gc
import multiprocessing

from tests.faultsim import __main__ as runner
from tests.faultsim.cluster.run import run_seed

if __name__ == "__main__":
    runner.run_seed = run_seed
    multiprocessing.set_start_method("fork")  # So that the other processes run these seeds too.
    gc.freeze()  # Or each full collection would go through all that has been imported.
    runner.main()
