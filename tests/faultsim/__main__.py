"""python -m tests.faultsim --seeds N [--first S] [--processes P] [--trace]"""

import collections
import contextlib
import functools
import multiprocessing
import sys
import traceback

import click

from tests.faultsim.run import SeedFailedError, run_seed

MAX_FAILURES = 20


def _outcome(seed: int, trace: bool) -> collections.Counter[str] | str:
    try:
        return run_seed(seed, print if trace else None)
    except SeedFailedError as error:
        return traceback.format_exc() if trace else str(error)


@click.command()
@click.option("--seeds", type=click.IntRange(1), default=1000, help="How many seeds to run.")
@click.option("--first", type=click.IntRange(0), default=0, help="The first of them.")
@click.option("--processes", type=click.IntRange(1), default=1, help="How many run at once.")
@click.option("--trace", is_flag=True, help="Print every fault and message.")
def main(seeds: int, first: int, processes: int, trace: bool) -> None:
    """Run the coordinator and its sites through simulated faults."""
    seen: collections.Counter[str] = collections.Counter()
    passed = failed = 0
    with contextlib.ExitStack() as stack:
        each = map
        if processes > 1:
            pool = stack.enter_context(multiprocessing.Pool(processes))
            each = functools.partial(pool.imap, chunksize=20)
        for outcome in each(functools.partial(_outcome, trace=trace), range(first, first + seeds)):
            if isinstance(outcome, str):
                print(outcome, flush=True)
                failed += 1
                if failed == MAX_FAILURES:
                    break
            else:
                seen += outcome
                passed += 1
                if passed % 10_000 == 0:
                    print(f"{passed} passed so far", file=sys.stderr)
    for name, times in sorted(seen.items()):
        print(f"{times:>12,}  {name}")
    print(f"{passed} seeds passed, {failed} failed")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
