"""An HTTP server that answers as it is told: like the Go shed, or like no good server would."""
import http.server
import json
import threading

TIMEOUT = 60


def event(name, data):
    return f'event: {name}\ndata: {json.dumps(data)}\n\n'.encode()


def refusal(code, message):
    return {'error': {'code': code, 'message': message}}


class Stream:
    """A reply of server-sent events. With `hold`, it stays open until the client hangs up."""

    def __init__(self, *pieces, hold=False):
        self.pieces, self.hold = pieces, hold
        self.hung_up = threading.Event()


class Handler(http.server.BaseHTTPRequestHandler):
    timeout = TIMEOUT

    def answer(self):
        body = self.rfile.read(int(self.headers.get('Content-Length', 0)))
        route = f'{self.command} {self.path}'
        self.server.requests.append((route, json.loads(body) if body else None))
        reply = self.server.replies.get(route, (404, refusal('SHED_NOT_FOUND', 'not found')))
        try:
            if isinstance(reply, Stream):
                self.stream(reply)
            else:
                self.plain(*reply)
        except ConnectionError:
            pass

    do_GET = do_POST = do_DELETE = answer

    def plain(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def stream(self, reply):
        assert 'text/event-stream' in self.headers['Accept']
        self.send_response(200)
        self.send_header('Content-Type', 'text/event-stream')
        self.end_headers()
        for piece in reply.pieces:
            self.wfile.write(piece)
        if reply.hold and self.rfile.read(1) == b'':
            reply.hung_up.set()

    def log_message(self, *_):
        pass


class StandIn(http.server.ThreadingHTTPServer):
    """`replies` maps 'GET /path' to a Stream or (status, body); `requests` records what came."""
    request_queue_size = 64

    def __init__(self, name, host_key):
        super().__init__(('127.0.0.1', 0), Handler)
        self.port = self.server_address[1]
        self.requests = []
        self.info = {'name': name, 'ssh_port': self.port, 'http_port': 8080, 'auth_mode': 'open'}
        self.replies = {
            'GET /api/info': (200, self.info),
            'GET /api/ssh-host-key': (200, {'host_key': host_key}),
            'GET /api/sheds': (200, {'sheds': None}),
        }
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def has(self, *sheds):
        self.replies['GET /api/sheds'] = (200, {'sheds': list(sheds)})
        for shed in sheds:
            self.replies[f'GET /api/sheds/{shed["name"]}'] = (200, shed)
            self.replies[f'DELETE /api/sheds/{shed["name"]}'] = (204, b'')

    def routes(self):
        return [route for route, _ in self.requests]

    def stop(self):
        self.shutdown()
        self.server_close()
