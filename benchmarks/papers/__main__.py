"""Rerun the experiments of the three papers on smooth optimisation. Prints Markdown."""

import argparse
from importlib import import_module

SECTIONS = {
    "speed_up": "benchmarks.papers.speed_up",
    "madaline": "benchmarks.madaline",
    "restart": "benchmarks.papers.restart",
    "partan": "benchmarks.papers.partan",
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; all by default"
    )
    names = parser.parse_args().sections or SECTIONS
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"no section is called '{unknown[0]}'; there are {', '.join(SECTIONS)}")
    for name in names:
        print(f"## {name}\n", flush=True)
        import_module(SECTIONS[name]).main()
        print()


if __name__ == "__main__":
    main()
