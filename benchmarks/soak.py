"""Kill the client, a worker or the scheduler at seeded random moments, while a reader reads.

After each kill every published version must be whole, and in the end the store must equal that of
an undisturbed run. A kill counts only if its command was still running. A share of the kills is
aimed at the steps of packing. Each trial is appended to the log, from which a later call resumes.
The exit code is 1 if any trial failed.

Needs the extra "test". The case "train" also needs PyTorch, and the place "minio" that program.
"""

import argparse
import json
import os
import random
import re
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

import psutil
import soak_packing
from soak_cases import (
    NAMES,
    ROOT,
    numbers_of,
    prepare,
    require_parts,
    require_whole,
    state_of,
    table_of,
)

from whl_dask.errors import StoreError

sys.path.append(str(ROOT / "tests"))
import s3_servers
from real_cluster import Cluster, forking

VICTIMS = ("client", "worker", "scheduler")
LOST = re.compile("Error: (the connection to the Dask scheduler was lost|cannot reach a Dask sch)")
PRELOAD = [
    "soak_sets",
    "sklearn.ensemble",
    "whl_dask.jobs.train",
    "whl_dask.features.fields.dataset",
]


class Soak:
    def __init__(self, cluster, folder, aimed):
        self.cluster, self.folder, self.aimed = cluster, folder, aimed
        self.aim = soak_packing.Aim(folder)
        self._cases, self._stores = {}, count()
        cluster.client.close()

    def begin(self, *words, aim=()):
        self.aim.set(*aim)
        where = [] if words[0] == "gc" else ["--scheduler", self.cluster.address]
        return self.cluster.begin(*words, *where)

    def run(self, *words):
        output = self.cluster.output_of(self.begin(*words))
        assert "exit code 0" in output, output

    def fresh(self, case, place):
        """A new store, the path of a model, and the case's command for these."""
        name = f"store-{next(self._stores)}"
        store = str(self.folder / name) if place == "folder" else f"s3://bucket/{name}"
        model = self.folder / f"{name}.json"
        case.reset(store)
        return store, model, [{"STORE": store, "MODEL": model}.get(w, w) for w in case.words]

    def case(self, name, place):
        """A case with its undisturbed outcome, which two runs must agree on."""
        if (name, place) not in self._cases:
            case = prepare(name, self.folder / f"{name}-{place}", self.run)
            for _ in range(2):
                store, model, words = self.fresh(case, place)
                case.tables |= {n: table_of(store, n) for n in numbers_of(store)}
                with reading(store, None):
                    began = time.monotonic()
                    self.run(*words)
                    case.seconds = time.monotonic() - began
                case.packing_steps = self.aim.steps()
                case.tables = {n: table_of(store, n) for n in numbers_of(store)} | case.tables
                require_whole(store, case)
                end = state_of(store, model)
                assert end == (case.end or end), "two undisturbed runs differ"
                case.end = end
            self._cases[name, place] = case
        return self._cases[name, place]

    def trial(self, case, place, chance, record):
        """Up to three kills, each in a run of its own, and then the same command to its end."""
        store, model, words = self.fresh(case, place)
        with reading(store, case) as reads:
            output, left, steps = "", case.seconds, case.packing_steps
            finished = {}
            for _ in range(3):
                if steps > 0 and chance.random() < self.aimed:
                    victim, step = chance.choice(soak_packing.VICTIMS), chance.randint(1, steps)
                    output, hit = self.strike_packing(words, victim, step)
                    if has_struck := bool(hit):
                        part, when, written = hit
                        finished.setdefault(part, int(written))
                    steps -= step
                else:
                    victim = "client" if words[0] == "gc" else chance.choice(VICTIMS)
                    moment = chance.uniform(0, left)
                    output, has_struck = self.strike(words, victim, moment)
                    when = round(moment / case.seconds, 3)
                    left -= moment / 2
                assert "Traceback" not in output, output
                if has_struck:
                    record["kills"].append([victim, when])
                    require_whole(store, case)
                if "exit code 0" in output:
                    break
                assert has_struck, output
                assert victim != "worker", output
                assert victim != "scheduler" or LOST.search(output), output
            if "exit code 0" not in output:
                self.run(*words)
        for part, written in finished.items():
            assert part not in self.aim.written()[written:], f"{part} was computed again"
        record["reads"] = len(reads)
        end = state_of(store, model)
        require_whole(store, case)
        others = [key for key in end if end[key] != case.end[key]]
        assert not others, (others, set(end["files"]) ^ set(case.end["files"]))

    def strike(self, words, victim, moment):
        """What the command printed, and whether it was still running at that moment."""
        cluster, deadline = self.cluster, time.monotonic() + moment
        pid = self.begin(*words)
        while psutil.pid_exists(pid) and time.monotonic() < deadline:
            time.sleep(0.002)
        target = pid if victim == "client" else int((cluster.folder / victim).read_text())
        has_struck = False
        with suppress(ProcessLookupError):
            if "exit code" not in cluster.printed():
                os.kill(target, signal.SIGKILL)
                has_struck = True
        output = cluster.output_of(pid)
        if victim == "scheduler" and has_struck:
            self.restart()
        return output, has_struck

    def strike_packing(self, words, victim, step):
        """What the command printed, and the `Aim.hit` of a kill before that step of packing."""
        output = self.cluster.output_of(self.begin(*words, aim=(step, victim)))
        hit = self.aim.hit()
        self.aim.set()
        if victim == "scheduler" and hit:
            self.restart()
        # A worker that still packs for the run before may strike before this one's client exists.
        return output, [] if victim in ("client", "both") and "exit code" in output else hit

    def restart(self):
        self.cluster.stop()
        self.cluster.start()
        self.cluster.client.close()


@contextmanager
def reading(store, case):
    """Read the newest version again and again. Gives the list of the numbers that were read."""
    numbers, faults, finished = [], [], threading.Event()

    def read():
        while not finished.is_set():
            try:
                table = table_of(store)
                numbers.append(table.attrs["version"])
                assert numbers[-1] == max(numbers), "the reader went back to an older version"
                assert not case or table.equals(case.tables[numbers[-1]]), (
                    "the reader got other values"
                )
                require_parts(store, numbers[-1])
            except Exception as error:
                is_early = isinstance(error, StoreError) and not numbers
                if not (
                    is_early and any(s in str(error) for s in ("no store at", "no version yet"))
                ):
                    faults.append(error)
            finished.wait(0.2)

    reader = threading.Thread(target=read)
    reader.start()
    try:
        yield numbers
    finally:
        finished.set()
        reader.join()
    if faults:
        raise faults[0]


def tabulate(title, columns, kills):
    counts = Counter(kills)
    print(f"\n{title}:\n\n| Command | Store | {' | '.join(columns)} |")
    print("| --- " * (2 + len(columns)) + "|")
    for row in dict.fromkeys(key[:2] for key in sorted(counts)):
        print("| " + " | ".join([*row, *(str(counts[*row, each]) for each in columns)]) + " |")


def summarise(records):
    kills = [(r["case"], r["place"], *kill) for r in records for kill in r["kills"]]
    aimed = [kill for kill in kills if kill[3] in soak_packing.PHASES]
    tabulate("At random moments", VICTIMS, [k[:3] for k in kills if k not in aimed])
    tabulate("During packing", soak_packing.VICTIMS, [kill[:3] for kill in aimed])
    tabulate("The same, by phase", soak_packing.PHASES, [(*kill[:2], kill[3]) for kill in aimed])
    failed = [record["trial"] for record in records if record["failure"]]
    print(
        f"\n{len(kills)} kills in {len(records)} trials, {sum(r['reads'] for r in records)} "
        f"reads, {len(failed)} failures {failed or ''}"
    )
    return bool(failed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--aimed", type=float, default=0.4, help="the share aimed at packing")
    parser.add_argument("--cases", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--s3", choices=[*s3_servers.SERVERS, "none"], default="minio")
    parser.add_argument("--only-s3", action="store_true")
    parser.add_argument("--log", type=Path, default=os.devnull, help="a file of JSON lines")
    options = parser.parse_args()
    records = list(
        map(json.loads, options.log.read_text().splitlines() if options.log.exists() else [])
    )
    places = ["folder"] if options.s3 == "none" else ["folder", options.s3]
    # A trial on S3 takes about four times as long, so there are half as many.
    plan = [(name, place) for name in options.cases for place in places]
    plan += [(name, "folder") for name in options.cases]
    plan = [pair for pair in plan if pair[1] != "folder" or not options.only_s3]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [sys.path[0], os.getenv("PYTHONPATH")]))
    preload = PRELOAD + ["whl_dask.learn.network.fitting", "torch._dynamo"] * (
        "train" in options.cases
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        for server in places[1:]:
            stack.enter_context(s3_servers.serving(server, folder))
        cluster = Cluster(stack.enter_context(forking(*preload)), folder, {})
        stack.callback(cluster.stop)
        soak = Soak(cluster, folder, options.aimed)
        while sum(len(record["kills"]) for record in records) < options.kills:
            name, place = plan[len(records) % len(plan)]
            record = {"trial": len(records), "case": name, "place": place}
            record |= {"kills": [], "reads": 0, "failure": ""}
            case = soak.case(name, place)
            try:
                soak.trial(case, place, random.Random(f"{options.seed} {len(records)}"), record)
            except Exception:
                record["failure"] = traceback.format_exc()
                soak.restart()
            records.append(record)
            print(json.dumps(record), flush=True)
            with options.log.open("a") as log:
                print(json.dumps(record), file=log)
            if sum(bool(each["failure"]) for each in records) > 20:
                break
    return summarise(records)


if __name__ == "__main__":
    sys.exit(main())
