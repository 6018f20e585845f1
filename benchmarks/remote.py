"""The ZMQ server, in a process of its own: how fast it answers, and what subscribers cost."""

import json
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import zmq

from testbed.remote import Client

MAX_P99_MS = 50.0
MAX_REFUSAL_MS = 50.0
MAX_SLOWDOWN = 1.1
MAX_GROWTH_MIB = 10.0
N_CALLS = 1000
ENDLESS = {"snr": -8, "frames": 10**8, "seed": 1}


@contextmanager
def serving() -> Iterator[tuple[dict[str, str], int]]:
    """The server's endpoints and its process id."""
    with tempfile.TemporaryDirectory() as root:
        command = ["-m", "testbed", "serve", "--bind", "127.0.0.1:*", "--root", root, "--json"]
        with subprocess.Popen(
            [sys.executable, *command], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as server:
            try:
                assert server.stdout
                yield json.loads(server.stdout.readline()), server.pid
            finally:
                server.terminate()


def times_ms(action: Callable[[], object], n_calls: int) -> list[float]:
    times = []
    for _ in range(n_calls):
        start_s = time.perf_counter()
        action()
        times.append(1e3 * (time.perf_counter() - start_s))
        time.sleep(0.003)
    return times


@contextmanager
def slow_calls(client: Client) -> Iterator[None]:
    done = threading.Event()

    def ask() -> None:
        while not done.is_set():
            client.theory(sf=12, tx=4, rx=4, snr="-30:-10:1", csi="ls")
            client.capture()
            client.results()

    thread = threading.Thread(target=ask)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def status_is_quick(client: Client, case: str) -> bool:
    median, p99, worst = np.percentile(times_ms(client.status, N_CALLS), [50, 99, 100])
    print(
        f"status, {case}: median {median:.1f} ms, 99th percentile {p99:.1f} ms, worst "
        f"{worst:.0f} ms (target: 99th percentile within {MAX_P99_MS:g} ms)"
    )
    return bool(p99 <= MAX_P99_MS) and client.status()["state"] == "running"


def refusals_are_quick(context: zmq.Context[zmq.Socket[bytes]], endpoint: str) -> bool:
    worst_ms = 0.0
    with context.socket(zmq.REQ) as link:
        link.connect(endpoint)
        for name, text in {"4 MiB": b" " * (1 << 22), "60,000 deep": b"[" * 60_000}.items():
            took_ms = statistics.median(times_ms(lambda t=text: (link.send(t), link.recv()), 20))  # type: ignore[misc]
            print(f"Refusing {name}: {took_ms:.1f} ms (target: within {MAX_REFUSAL_MS:g} ms)")
            worst_ms = max(worst_ms, took_ms)
    return worst_ms <= MAX_REFUSAL_MS


@contextmanager
def stalled(context: zmq.Context[zmq.Socket[bytes]], endpoint: str) -> Iterator[None]:
    """A subscriber that asks for everything, IQ too, and reads nothing."""
    with context.socket(zmq.SUB) as link:
        link.rcvhwm, link.rcvbuf, link.linger = 1, 4096, 0
        link.connect(endpoint)
        link.subscribe("")
        link.subscribe("iq")
        yield


def resident_mib(pid: int) -> float | None:
    """Where the system tells it."""
    status = Path(f"/proc/{pid}/status")
    if not status.exists():
        return None
    return int(status.read_text().partition("VmRSS:")[2].split()[0]) / 1024


def main() -> int:
    met = []
    with (
        serving() as (server, pid),
        Client(server["endpoint"]) as client,
        zmq.Context() as context,
    ):
        for radio in ("emulated", "virtual"):
            client.start(**ENDLESS, radio=radio)
            met.append(status_is_quick(client, f"during a run on the {radio} radio"))
            client.stop()
            client.wait()
        client.start(**ENDLESS)
        with slow_calls(client):
            met.append(status_is_quick(client, "while another client also calls slow methods"))
        met.append(refusals_are_quick(context, server["endpoint"]))

        with stalled(context, server["events_endpoint"]):
            sizes = [resident_mib(pid)]
            for _ in range(2):
                time.sleep(15)
                sizes.append(resident_mib(pid))
        if sizes[0] and sizes[1] and sizes[2]:
            print(
                f"Memory with a stalled subscriber: {sizes[1] - sizes[0]:+.0f} MiB in 15 s, then "
                f"{sizes[2] - sizes[1]:+.0f} MiB in 15 more (target: under {MAX_GROWTH_MIB:g})"
            )
            met.append(sizes[2] - sizes[1] < MAX_GROWTH_MIB)
        client.stop()
        client.wait()

        def seconds() -> float:
            return client.run(snr=-8, frames=200, seed=1)["points"][0]["seconds"]

        ratios = []
        for _ in range(7):
            alone_s = seconds()
            with stalled(context, server["events_endpoint"]):
                ratios.append(seconds() / alone_s)
        slowdown = statistics.median(ratios)
        print(f"A run with it takes {slowdown:.2f} times as long (target: under {MAX_SLOWDOWN:g})")
        met.append(slowdown < MAX_SLOWDOWN)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
