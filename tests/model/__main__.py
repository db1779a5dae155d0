"""Runs the model with one seed after another, until the time is up or an invariant breaks."""

import argparse
import contextlib
import itertools
import logging
import os
import random
import sys
import time
from collections import Counter

import uvloop

from edge import build
from tests.model.faults import SAFEGUARDS, without
from tests.model.run import run
from tests.model.site import THINGS

parser = argparse.ArgumentParser(prog="python -m tests.model", description=__doc__)
parser.add_argument("--minutes", type=float, default=15)
parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="the first one; default: any")
parser.add_argument("--steps", type=int, default=400, help="for each seed")
parser.add_argument("--without", choices=SAFEGUARDS, help="take a safeguard out, to see the model fail")
parser.add_argument("--path", choices=THINGS, action="append", help="use only these objects")
options = parser.parse_args()
if options.without and build.IS_COMPILED:  # Compiled calls cannot be redirected.
    os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {build.PURE_VARIABLE: "1"})

logging.getLogger().addHandler(logging.NullHandler())
ends, counts = time.monotonic() + 60 * options.minutes, Counter()
for seed in itertools.count(options.seed):
    with without(options.without) if options.without else contextlib.nullcontext():
        counts += uvloop.run(run(seed, options.steps, options.path or list(THINGS)))
    print(f"seed {seed} holds", flush=True)
    if time.monotonic() >= ends:
        break
print("No invariant broke in:", ", ".join(f"{what} {count:,}" for what, count in counts.most_common()))
