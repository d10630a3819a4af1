"""Descriptors, threads and memory after ten minutes of mixed work at a quarter of a core."""
import os
import random
import time

from census import await_trim, census_on_return, family_cpu_seconds, settled_census
from chores import Chores
from crowd import each
from harness import CONTAINERS_RUN, Server
from registries import Standin

LONG = True
SECONDS = int(os.environ.get("SHED_SOAK_SECONDS", 600))
SEED = int(os.environ.get("SHED_TRIAL_SEED", 1))
# The server grows until each thread's malloc cache is full, and each of libzmq's queues has used
# both of its 16 KB chunks, which takes 128 messages and as many again.
WARM_UP_ROUNDS = 50
CORES = 0.25
# Queues that are seldom used fill later still, and a heap's layout never repeats exactly.
MEMORY_SLACK_KB = 1536


def play_round(chores, chance):
    each(lambda chore: chore(), chance.sample(chores.all, len(chores.all)), at_once=3)
    chores.standin.seen.clear()


def soak(report, chores, chance):
    start, spent, rounds = time.monotonic(), family_cpu_seconds(os.getpid()), 0
    while time.monotonic() - start < SECONDS:
        play_round(chores, chance)
        rounds += 1
        used = family_cpu_seconds(os.getpid()) - spent
        time.sleep(max(0, start + used / CORES - time.monotonic()))
    elapsed = time.monotonic() - start
    report.figure(f"chores in {elapsed:.0f} s", rounds * len(chores.all), "")
    report.figure("CPU of the server, the sheds and the clients", 100 * used / elapsed, "%")


def measure(report):
    if not CONTAINERS_RUN:
        print("  skipped: the container backend needs root and runc")
        return
    chance = random.Random(SEED)
    with Server({"default_backend": "container"}) as server, Standin() as standin:
        chores = Chores(server.start(), standin)
        for _ in range(WARM_UP_ROUNDS):
            play_round(chores, chance)
        await_trim()
        before = settled_census(server)
        soak(report, chores, chance)
        await_trim()
        after = census_on_return(server, before)
    for who in before:
        for what, unit, slack in (("descriptors", "", 0), ("threads", "", 0),
                                  ("memory_kb", "KB", MEMORY_SLACK_KB)):
            began = getattr(before[who], what)
            report.figure(f"{who}: growth in {what.removesuffix('_kb')}, from {began}",
                          getattr(after[who], what) - began, unit, at_most=slack)
