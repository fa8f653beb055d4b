"""`make soak`: build many random problems, and say which break a promise.

`python -m soak FIRST END`, from tests/, runs the seeds from FIRST up to END.
"""

import argparse
import sys
import time

from joblib import Parallel, delayed
from soak.problems import draw
from soak.promises import Outcome, check


def run(seed):
    case, start = draw(seed), time.perf_counter()
    try:
        outcome = check(case)
    except Exception as error:
        outcome = Outcome(False, "", 0, faults=[repr(error)])
    return seed, f"{case.description}; {case.options}", outcome, time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("end", type=int, nargs="?", default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--verbose", action="store_true", help="a line for every problem")
    given, outcomes = parser.parse_args(), []
    runs = Parallel(given.jobs, return_as="generator_unordered", batch_size=1)
    for seed, description, outcome, seconds in runs(
        map(delayed(run), range(given.first, given.end))
    ):
        outcomes.append(outcome)
        if given.verbose or outcome.faults or not outcome.converged:
            word = "FAULT" if outcome.faults else "ok" if outcome.converged else "floor"
            facts = f"{seconds:.1f} s, size {outcome.size}, floor/tol {outcome.floor:.2g}"
            print(f"{word} {seed} ({facts}): {description}")
            print(*(f"    {fault}\n" for fault in outcome.faults[:3]), sep="", end="", flush=True)
    done, short = ([e for e in outcomes if e.converged == wanted] for wanted in (True, False))
    certified = sum(e.bound > 0 for e in outcomes)
    print(f"{len(outcomes)} problems, {certified} certified, {len(short)} gave up")
    print(f"largest error over a certified bound: {max(e.bound for e in outcomes):.6g}")
    print(f"largest error over an estimate: {max(e.estimate for e in outcomes):.3g}")
    print(f"largest error over tol, if converged: {max((e.over_tol for e in done), default=0):.3g}")
    print(f"least floor over tol, if not: {min((e.floor for e in short), default=0):.3g}")
    faulty = sum(bool(e.faults) for e in outcomes)
    print(f"{faulty} with a fault")
    return int(faulty > 0)


if __name__ == "__main__":
    sys.exit(main())
