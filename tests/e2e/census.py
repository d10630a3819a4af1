"""What processes hold and have spent, as /proc tells it."""
import collections
import contextlib
import os
import pathlib
import re
import time

from harness import wait_for

# The memory is the resident part that no file backs, and so leaves out the programs' code.
Holdings = collections.namedtuple("Holdings", "descriptors threads memory_kb")
Process = collections.namedtuple("Process", "name parent ticks")
# The gauges that are zero on a server with no client.
BUSY = re.compile(r"^shed_(tunnels|ssh_connections|bus_listeners|actor_workers)\b.* [1-9]\d*$",
                  re.M)


def status(pid, key):
    return int(re.search(rf"^{key}:\s+(\d+)", pathlib.Path(f"/proc/{pid}/status").read_text(),
                         re.M)[1])


def holdings(pids):
    """Added up. A process that has just ended counts for nothing."""
    rows = [(0, 0, 0)]
    for pid in pids:
        with contextlib.suppress(OSError, TypeError):
            rows.append((len(os.listdir(f"/proc/{pid}/fd")), status(pid, "Threads"),
                         status(pid, "RssAnon")))
    return Holdings(*map(sum, zip(*rows)))


def cpu_seconds(pid):
    """Of all its threads, ended ones too. The number is what clock_getcpuclockid(3) gives."""
    return time.clock_gettime(~pid << 3 | 2)


def family(ancestors):
    """By pid, these processes and their descendants. `ticks` include the reaped children's."""
    everyone, children = {}, collections.defaultdict(list)
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with contextlib.suppress(OSError), open(f"/proc/{pid}/stat", errors="replace") as stat:
            name, _, rest = stat.read().partition("(")[2].rpartition(")")
            if fields := rest.split():
                everyone[pid] = Process(name, int(fields[1]), sum(map(int, fields[11:15])))
                children[everyone[pid].parent].append(pid)
    found = [pid for pid in ancestors if pid in everyone]
    for pid in found:
        found += children.pop(pid, [])
    return {pid: everyone[pid] for pid in found}


def family_cpu_seconds(*ancestors):
    return sum(each.ticks for each in family(ancestors).values()) / os.sysconf("SC_CLK_TCK")


def agents(server):
    """The pids of the agents in a server's container sheds."""
    return [pid for pid, each in family(server.helpers()).items() if each.name == "shed-agent"]


def census(server):
    return {"server": holdings([server.process.pid]), "agents": holdings(agents(server))}


def settled_census(server):
    """The census once the server has no client, and nothing is changing."""
    wait_for(lambda: not BUSY.search(server.api("GET", "/metrics").body.decode()),
             "the server to be idle")
    counts = [census(server)]

    def steady():
        counts.append(census(server))
        return counts[-3:] == [counts[-1]] * 3

    wait_for(steady, "the counts to be steady")
    return counts[-1]


def excess(before, after):
    """Where there are more descriptors or threads than there were."""
    return {f"{who}: {what}": more for who in before for what in ("descriptors", "threads")
            if (more := getattr(after[who], what) - getattr(before[who], what)) > 0}


def census_on_return(server, before):
    """The first census that shows no excess over `before`, or else the last before giving up."""
    counts = []

    def returned():
        counts.append(census(server))
        return not excess(before, counts[-1])

    with contextlib.suppress(AssertionError):
        wait_for(returned, "the counts to fall")
    return counts[-1]


def await_trim():
    """For benchmarks: the server gives its free memory back every five seconds."""
    time.sleep(6)
