"""Times GET /api/sheds on a port of loopback until its input ends, and prints each time in ms.

It is a process of its own, so that it never waits for the threads that make the load.
"""
import select
import socket
import sys
import time

GAP_S = 0.02
REQUEST = b"GET /api/sheds HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n\r\n"


def main(port, sheds):
    times = []
    while not select.select([sys.stdin], [], [], GAP_S)[0]:
        start = time.perf_counter()
        with socket.create_connection(("127.0.0.1", port), 60) as peer:
            peer.sendall(REQUEST)
            response = b"".join(iter(lambda: peer.recv(1 << 20), b""))
        times.append(1000 * (time.perf_counter() - start))
        assert response.count(b'"status":"running"') == sheds, response[:1000]
    print(*times)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
