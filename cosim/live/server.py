"""Serves a `Desk` to a browser on this machine, and to nothing else.

One thread answers one request at a time, so the simulation needs no lock.
"""

import asyncio
import logging
import secrets
from collections.abc import Callable
from typing import Any

from pydantic import ValidationError, validate_call
from tornado.escape import json_decode
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, HTTPError, RequestHandler

from cosim.base.errors import InputError
from cosim.live.desk import Desk

log = logging.getLogger(__name__)
_LOOPBACK = "127.0.0.1"
_COMMANDS = "what_if", "do", "wait", "undo", "plan", "follow"
_MOST_BYTES = 10_000  # of a request
_WORKBOOK = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"


async def serve(desk: Desk, port: int, on_ready: Callable[[str], object]) -> None:
    """Until it is cancelled. Port 0 is any that is free. `on_ready` gets the link."""
    try:
        sockets = bind_sockets(port, _LOOPBACK)
    except OSError as error:
        advice = "Give another, or leave --port out to take any that is free"
        raise InputError(f"--port {port}: {error.strerror}. {advice}.") from None
    port, token = sockets[0].getsockname()[1], secrets.token_urlsafe(24)
    routes = [("/", _Page), ("/order.xlsx", _Sheet), (f"/({'|'.join(_COMMANDS)})", _Command)]
    settings = {"desk": desk, "token": token, "port": port, "default_handler_class": _Elsewhere}
    application = Application(routes, log_function=lambda _: None, **settings)
    server = HTTPServer(application, max_body_size=_MOST_BYTES)
    server.add_sockets(sockets)
    try:
        on_ready(f"http://{_LOOPBACK}:{port}/?token={token}")
        await asyncio.Event().wait()
    finally:
        server.stop()


class _Guarded(RequestHandler):
    """The token is no cookie, since a browser would send that to every port of this machine."""

    @property
    def desk(self) -> Desk:
        return self.settings["desk"]

    def set_default_headers(self) -> None:
        self.nonce = secrets.token_urlsafe(16)
        allowed = f"script-src 'nonce-{self.nonce}'; style-src 'unsafe-inline'; connect-src 'self'"
        policy = f"default-src 'none'; img-src data:; frame-ancestors 'none'; {allowed}"
        self.set_header("Content-Security-Policy", policy)
        self.set_header("Referrer-Policy", "same-origin")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-store")

    def prepare(self) -> None:
        headers, port = self.request.headers, self.settings["port"]
        if (host := headers.get("Host")) not in (f"{_LOOPBACK}:{port}", f"localhost:{port}"):
            raise HTTPError(403, "This page answers only under the link that cosim live printed.")
        if headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise HTTPError(403, "This page answers no request from another page.")
        given = self.get_query_argument("token", "")
        if not secrets.compare_digest(given.encode(), self.settings["token"].encode()):
            raise HTTPError(403, "The token is wrong. Open the link that cosim live printed.")

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details["exc_info"][1]
        if isinstance(error, InputError):
            self.set_status(400)
        elif isinstance(error, HTTPError):
            error = error.log_message or self._reason
        else:
            error = f"cosim could not finish that: {error}"
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(str(error))

    def log_exception(self, *exception: Any) -> None:
        """Tornado's own would log the request, and with it the token."""
        if not isinstance(exception[1], InputError | HTTPError):
            log.error("A request of the live page failed.", exc_info=exception)


class _Page(_Guarded):
    def get(self) -> None:
        self.finish(self.desk.page(self.nonce))


class _Sheet(_Guarded):
    def get(self) -> None:
        self.set_header("Content-Type", _WORKBOOK)
        self.set_header("Content-Disposition", 'attachment; filename="order.xlsx"')
        self.finish(self.desk.workbook())


class _Command(_Guarded):
    def post(self, command: str) -> None:
        try:
            arguments = json_decode(self.request.body or b"{}")
        except (ValueError, RecursionError):
            arguments = None
        if not isinstance(arguments, dict):
            raise InputError(f"{command}: the request should be one JSON object.")
        try:
            answer = validate_call(getattr(self.desk, command))(**arguments)
        except ValidationError as error:
            problem = error.errors()[0]
            raise InputError(f"{command}: {problem['loc'][0]}: {problem['msg']}.") from None
        self.finish(answer or {})


class _Elsewhere(_Guarded):
    def prepare(self) -> None:
        super().prepare()
        raise HTTPError(404, "There is no such page.")
