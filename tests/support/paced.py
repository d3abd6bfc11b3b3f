"""TCP that behaves like live video: what the network does not take at once is never sent. iperf3 would catch up.

paced.py SINK PORT                 receive one connection
paced.py SINK PORT SOURCE MBPS     send at that rate, counted in frames
"""

import contextlib
import socket
import sys
import time

CHUNK = bytes(5 * 1448)
CHUNK_BITS = 5 * 1514 * 8


def receive(sink):
    with socket.create_server(sink) as server:
        print("listening", flush=True)
        connection, _ = server.accept()
        while connection.recv(1 << 20):
            pass


def send(sink, source, mbps):
    with socket.create_connection(sink, source_address=(source, 0)) as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 128 << 10)
        connection.setblocking(False)
        print("connected", flush=True)
        due = time.monotonic()
        while True:
            due += CHUNK_BITS / (float(mbps) * 1e6)
            time.sleep(max(due - time.monotonic(), 0))
            with contextlib.suppress(BlockingIOError):
                connection.send(CHUNK)


if __name__ == "__main__":
    address, port, *sending = sys.argv[1:]
    (send if sending else receive)((address, int(port)), *sending)
