"""Reads a server's audit log."""
import json

from harness import wait_for


def audit_lines(server):
    path = server.state / "audit.log"
    text = path.read_text() if path.is_file() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def audited(server, **fields):
    """Waits for a line that has these fields, and returns it."""
    def find():
        return next((line for line in audit_lines(server) if fields.items() <= line.items()), None)

    return wait_for(find, f"an audit line with {fields}", 60)
