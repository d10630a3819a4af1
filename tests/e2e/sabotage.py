"""Gives orders to tests/standins/sabotage.c, which is preloaded into a server and its clients."""
import contextlib
import ctypes
import mmap
import os

from harness import ROOT, run

HARMS = {"once": 1, "full": 2, "kill": 3, "crash": 4}


class Orders(ctypes.Structure):
    _fields_ = [("harm", ctypes.c_int64), ("countdown", ctypes.c_int64),
                ("server", ctypes.c_int64), ("clock_shift", ctypes.c_int64),
                ("struck", ctypes.c_char * 256)]


class Saboteur:
    """Takes effect at the server's next start."""

    def __init__(self, server):
        self.server = server
        library, orders = server.dir / "sabotage.so", server.dir / "orders"
        run(["cc", "-shared", "-fPIC", "-D_GNU_SOURCE", "-U_FORTIFY_SOURCE", "-o", library,
             ROOT / "tests/standins/sabotage.c"])
        orders.write_bytes(bytes(ctypes.sizeof(Orders)))
        with open(orders, "r+b") as file:
            self.orders = Orders.from_buffer(mmap.mmap(file.fileno(), 0))
        server.env.update(
            LD_PRELOAD=str(library), SABOTAGE_ORDERS=str(orders),
            ASAN_OPTIONS=os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0")

    @contextlib.contextmanager
    def spoiling(self, step, harm):
        """The first step is 1."""
        self.orders.struck, self.orders.countdown = b"", step
        self.orders.server = self.server.process.pid
        self.orders.harm = HARMS[harm]
        try:
            yield
        finally:
            self.orders.harm = 0

    @property
    def struck(self):
        """The program, the call and its path; empty if there were not so many steps."""
        return self.orders.struck.decode()

    def shift_clock(self, seconds):
        self.orders.clock_shift = seconds
