"""Runs every benchmark, or those that are named, each in a process of its own."""

import subprocess
import sys
from pathlib import Path


def main() -> int:
    names = sys.argv[1:] or sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))
    missed = []
    for name in names:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
            missed.append(name)
    print(f"\nTargets missed in: {', '.join(missed)}" if missed else "\nEvery target is met")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
