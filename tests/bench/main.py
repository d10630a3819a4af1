"""Runs the benchmarks: each bench_NAME.py beside this file has a `measure(report)`.

One that sets `LONG` takes minutes, and runs only when it is named.
"""
import importlib
import pathlib
import sys


class Report:
    """Prints figures as they come, and remembers which targets were missed."""

    def __init__(self):
        self.missed = []

    def figure(self, what, value, unit, at_most=None, at_least=None):
        verdict = ""
        if at_most is not None or at_least is not None:
            met = value <= at_most if at_least is None else value >= at_least
            target = f"at most {at_most}" if at_least is None else f"at least {at_least}"
            verdict = f"target {target}: {'met' if met else 'MISSED'}"
            self.missed += [] if met else [what]
        print(f"  {what:<62} {value:>10.2f} {unit:<6} {verdict}".rstrip(), flush=True)


def main():
    known = sorted(path.stem[6:] for path in pathlib.Path(__file__).parent.glob("bench_*.py"))
    if set(sys.argv[1:]) - set(known):
        sys.exit(f"usage: scripts/bench [{' | '.join(known)}]...")
    report = Report()
    for name in sys.argv[1:] or known:
        module = importlib.import_module(f"bench_{name}")
        if getattr(module, "LONG", False) and not sys.argv[1:]:
            continue
        print(f"{name}: {module.__doc__.splitlines()[0]}", flush=True)
        module.measure(report)
    if report.missed:
        sys.exit("Missed: " + "; ".join(report.missed))


if __name__ == "__main__":
    main()
