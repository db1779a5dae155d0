import argparse
import asyncio
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

import uvloop

from tools.drill.clients import POPULAR, Load
from tools.drill.faults import DRILLS, Stage
from tools.drill.network import Network, until
from tools.drill.origin import Origin
from tools.drill.soak import soak

CALM_SECONDS = 3


async def drill(name: str, stage: Stage) -> bool:
    load = stage.load
    load.requests, load.failures = 0, []
    allowed = await DRILLS[name](stage)
    ended = time.monotonic()
    await stage.recovered()
    recovered = time.monotonic()
    await asyncio.sleep(CALM_SECONDS)
    await load.settle()
    bad = [f for f in load.failures if f.reason == "wrong body" or f.began > recovered or not allowed(f)]
    kinds = Counter(f"{f.region} {f.path.split('/')[1]} {f.reason}" for f in bad)
    verdict = f"FAILED: {dict(kinds)}" if bad else "passed"
    print(
        f"| {name} | {load.requests:,} | {len(load.failures)} | {recovered - ended:.1f} s | {verdict} |",
        flush=True,
    )
    return not bad


async def run(network: Network, options: argparse.Namespace) -> bool:
    stage = Stage(network, Origin(), Load())
    await stage.origin.start()
    await until(network.is_whole, "the network is up")
    await stage.recovered()
    for region in stage.load.regions:
        for path in POPULAR:
            await stage.load.ask(region, path)
    traffic = asyncio.create_task(stage.load.run(options.rate or (600 if options.soak else 200)))
    try:
        if options.soak:
            return await soak(stage, options.soak * 60)
        print("| drill | requests | failed | whole again after | |\n| --- | --- | --- | --- | --- |")
        return all([await drill(name, stage) for name in options.only or DRILLS])
    finally:
        traffic.cancel()
        await stage.load.settle()
        for region in stage.load.regions:
            await region.session.close()
        await stage.origin.stop()


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="make drill", description="Faults, one by one, under verified load."
    )
    parser.add_argument("--only", choices=DRILLS, action="append")
    parser.add_argument("--rate", type=float, help="requests a second. Default: 200, and 600 in a soak")
    parser.add_argument("--soak", type=float, metavar="MINUTES", help="no faults; watch for leaks instead")
    options, folder = parser.parse_args(), Path(tempfile.mkdtemp(prefix="edgeward-drill-"))
    print(f"Logs are in {folder}, and stay if something fails.", flush=True)
    with Network(folder) as network:
        passed = uvloop.run(run(network, options))
    if crashes := [log.name for log in folder.glob("*.log") if "Traceback" in log.read_text()]:
        raise SystemExit(f"There are tracebacks in {', '.join(crashes)}.")
    if not passed:
        raise SystemExit("A target was missed.")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
