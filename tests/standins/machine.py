"""What both stand-ins share: QEMU under emulation, with shed-vsock as its vsock device.

The stand-in's process becomes QEMU, so its pid is the machine's. A child serves the sockets, and
dies with it.
"""
import contextlib
import ctypes
import mmap
import os
import signal
import socket
import subprocess
import threading
import time

PR_SET_PDEATHSIG = 1


def own_program(name):
    return os.path.join(os.environ["SHED_BIN_DIR"], name)


def spawn(function, *arguments):
    threading.Thread(target=function, args=arguments, daemon=True).start()


def listen(path):
    """Like the real programs, this does not replace a file that is there."""
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(path)
    listener.listen(128)
    return listener


def serve(listener, handle):
    def quietly(client):
        with client, contextlib.suppress(OSError):
            handle(client)

    while True:
        spawn(quietly, listener.accept()[0])


def copy(source, sink):
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)


def hang_up(*sockets):
    for each in sockets:
        with contextlib.suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)


def read_line(peer):
    line = b""
    while not line.endswith(b"\n") and len(line) < 32 and (byte := peer.recv(1)):
        line += byte
    return line


def tsc_khz():
    code = mmap.mmap(-1, mmap.PAGESIZE, prot=mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
    code.write(bytes.fromhex("0f31 48c1e220 4809d0 c3"))  # rdtsc, as one 64-bit result
    rdtsc = ctypes.CFUNCTYPE(ctypes.c_uint64)(ctypes.addressof(ctypes.c_char.from_buffer(code)))

    def reading():
        tries = [(rdtsc(), time.clock_gettime_ns(time.CLOCK_MONOTONIC_RAW), rdtsc())
                 for _ in range(32)]
        return min(tries, key=lambda each: each[2] - each[0])

    first = reading()
    time.sleep(0.05)
    last = reading()
    return (last[0] - first[0]) * 1_000_000 // (last[1] - first[1])


class Machine:
    """`bus` is "device" for virtio-mmio, or "pci"."""

    def __init__(self, bus, board, cpus, memory_mb):
        self.bus = bus
        self.vsock_address = f"\0shed-standin-{os.getpid()}"
        self.argv = ["qemu-system-x86_64", "-nodefaults", "-no-user-config", "-display", "none"]
        self.add(machine=f"microvm,acpi=on,rtc=on,pit=off,pic=off,memory-backend=ram,{board}",
                 accel="tcg,thread=single",  # see actors/vmm/qemu/edition.h
                 cpu="max,la57=off,erms=off,smap=off", smp=cpus, m=memory_mb,
                 object=f"memory-backend-memfd,id=ram,size={memory_mb}M,share=on",
                 chardev="stdio,id=console,signal=off",
                 **{"global": "virtio-mmio.force-legacy=false"})

    def add(self, **options):
        for flag, value in options.items():
            self.argv += [f"-{flag}", str(value)]

    def device(self, name, properties=""):
        self.add(device=f"{name}-{self.bus},{properties}".rstrip(","))

    def inherit(self, file):
        """A descriptor for QEMU."""
        fd = os.dup(file.fileno())
        os.set_inheritable(fd, True)
        return fd

    def boot(self, kernel, initrd, line):
        # These stand in for the clock that a real hypervisor offers, and spare the emulator.
        khz = tsc_khz()
        self.add(kernel=kernel, append=f"tsc_early_khz={khz} lpj={khz * 4} tsc=reliable "
                 f"no_timer_check mitigations=off init_on_alloc=0 cryptomgr.notests {line}")
        if initrd:
            self.add(initrd=initrd)

    def disk(self, path, read_only, flushes=True):
        node = f"disk{len(self.argv)}"
        self.add(blockdev=f"driver=file,node-name={node},filename={path.replace(',', ',,')},"
                 f"read-only={'on' if read_only else 'off'},"
                 f"cache.no-flush={'off' if flushes else 'on'},locking=off")
        self.device("virtio-blk", f"drive={node}")

    def vsock(self):
        ours, theirs = socket.socketpair()
        with ours, theirs, listen(self.vsock_address) as listener:
            fds = [theirs.fileno(), listener.fileno()]
            subprocess.Popen([own_program("shed-vsock"), f"--vhost-fd={fds[0]}",
                              f"--listen-fd={fds[1]}"], pass_fds=fds, cwd="/")
            self.add(chardev=f"socket,id=vsock,fd={self.inherit(ours)}")
        self.device("vhost-user-vsock", "chardev=vsock")

    def dial(self, port):
        """A connection to the guest, or None if nothing listens there."""
        guest = socket.socket(socket.AF_UNIX)
        guest.connect(self.vsock_address)
        guest.sendall(b"CONNECT %d\n" % port)
        return guest if read_line(guest).startswith(b"OK ") else guest.close()

    def start(self):
        """Returns in the child."""
        parent = os.getpid()
        if os.fork():
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.execvp(self.argv[0], self.argv)
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            os._exit(0)
        os.chdir("/")
