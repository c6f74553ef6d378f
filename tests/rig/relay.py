"""An HTTP proxy on loopback that notes each request, and can spoil some."""

import http.client
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


@contextmanager
def serving(answer):
    """`answer` takes the request, with its `body`, and gives a status, headers and content."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"  # which answers Expect

        def handle_any(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, headers, content = answer(self)
            self.send_response_only(status)
            for name, value in (
                {"Content-Length": len(content), "Connection": "close"} | headers
            ).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = handle_any

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def to(port):
    """Each entry of `faults` is spent on one request: `busy`, `flip`, `cut` or None.

    `refusals` gives the status and the body for a method and the end of a path.
    """
    relay = SimpleNamespace(requests=[], faults=[], refusals={})

    def answer(request):
        relay.requests.append((request.command, request.path, request.headers["Range"]))
        for (method, ending), (status, content) in relay.refusals.items():
            if request.command == method and request.path.endswith(ending):
                return status, {}, content
        fault = relay.faults.pop(0) if relay.faults else None
        if fault == "busy":
            return 503, {}, b""
        body = request.body[:-1] + b"?" if fault == "flip" else request.body
        onward = http.client.HTTPConnection("127.0.0.1", port)
        del request.headers["Expect"]
        onward.request(request.command, request.path, body, dict(request.headers))
        with onward.getresponse() as response:
            headers, content = dict(response.headers), response.read()
        onward.close()
        headers.pop("Transfer-Encoding", None)
        return response.status, headers, content[:-1] if fault == "cut" else content

    with serving(answer) as relay.endpoint:
        yield relay
