"""Searches the relatives' settings again, into their search.yaml. `make tables` then retrains what changed."""

import argparse
from concurrent.futures import ProcessPoolExecutor

import yaml

from hjb_ac.experiments.relatives.cases import FOUND, PAIRS
from hjb_ac.experiments.relatives.search import search
from hjb_ac.storage.folder import write_atomically

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2, help="searches at a time, each on one core")
    with ProcessPoolExecutor(max(1, parser.parse_args().jobs)) as pool:
        results = dict(zip(map(".".join, PAIRS), pool.map(search, *zip(*PAIRS, strict=True)), strict=True))
    heading = "# Written by `make search`. A trial's figure is the geometric mean of its value's and policy's errors.\n"
    write_atomically(FOUND, heading + yaml.safe_dump(results, sort_keys=False))
