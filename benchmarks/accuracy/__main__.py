"""Print every accuracy report, or those named: `make accuracy ARGS="echoes codecs"`."""

import importlib
import logging
import pkgutil
import sys

from benchmarks import accuracy


def main() -> None:
    logging.disable(logging.WARNING)  # the flights' own warnings are not the subject here
    known = [m.name for m in pkgutil.iter_modules(accuracy.__path__) if m.name[0] != "_"]
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no report named {', '.join(sorted(unknown))}; there are {', '.join(known)}")
    for name in sys.argv[1:] or known:
        print(f"\n## {name}\n", flush=True)
        importlib.import_module(f"{accuracy.__name__}.{name}").report()


if __name__ == "__main__":
    main()
