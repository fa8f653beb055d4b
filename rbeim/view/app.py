"""The viewer as a Starlette application: its files, its routes and its guards."""

import json
import re
from collections.abc import Callable
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from rbeim.errors import InputError, RbeimError, SolveError
from rbeim.view import api
from rbeim.view.served import Served

MAX_BODY_BYTES = 2**20

# Any port will do, so that a tunnel to another one works.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]+)?", re.IGNORECASE)
# Not from `mimetypes`: some systems call a script plain text, and a browser then refuses it.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _reply(content: Any, status: int = 200, headers: Any = None) -> Response:
    text = json.dumps(content, allow_nan=False)
    return Response(text, status, _HEADERS | dict(headers or {}), "application/json")


def _failure(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        cause = f"{request.method} {request.url.path[:200]}: {error.detail}"
        return _reply({"message": cause}, error.status_code, error.headers)
    status = 400 if isinstance(error, InputError) else 422 if isinstance(error, SolveError) else 500
    return _reply({"message": str(error) or type(error).__name__}, status)


def _guarded(app: ASGIApp) -> ASGIApp:
    """Keep out other sites' pages, which reach loopback by a request or by a name of their own."""

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        host, origin, handler = headers.get("host", ""), headers.get("origin"), app
        if not _LOOPBACK.fullmatch(host):
            handler = _reply({"message": "the Host header must be 127.0.0.1 or localhost"}, 403)
        elif origin not in (None, f"http://{host}"):
            handler = _reply({"message": "the Origin header names another site"}, 403)
        await handler(scope, receive, send)

    return guard


async def _body(request: Request) -> bytes:
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                raise HTTPException(413, f"the body is larger than {MAX_BODY_BYTES} bytes")
    except ClientDisconnect:
        raise HTTPException(400, "the body was cut short") from None
    return bytes(body)


def _file_route(name: str, content: bytes) -> Route:
    async def send(request: Request) -> Response:
        return Response(content, headers=_HEADERS, media_type=_TYPES[PurePath(name).suffix])

    return Route("/" if name == "index.html" else f"/{name}", send)


def application(served: Served) -> Starlette:
    def route(name: str, answer: Callable[[Served, bytes], Any], *methods: str) -> Route:
        async def respond(request: Request) -> Response:
            now, body = served, await _body(request) if request.method == "POST" else b"{}"
            content = await run_in_threadpool(answer, now, body)
            return _reply(content, headers={"Model-Edition": now.edition})

        return Route(f"/api/{name}", respond, methods=methods)

    def reload(now: Served, _: bytes) -> dict[str, Any]:
        nonlocal served
        served = now.reloaded()
        return {}

    routes = [
        route("model", lambda now, _: api.describe_model(now.model, now.scene, now.name), "GET"),
        route("mesh", lambda now, body: api.describe_mesh(now.scene, body), "GET", "POST"),
        route("solve", lambda now, body: api.solve(now.model, now.scene, body), "POST"),
        route("curve", lambda now, body: api.curve(now.model, body), "POST"),
        route("file", lambda now, _: {"state": now.file_state()}, "GET"),
        route("reload", reload, "POST"),
    ]
    for file in (files("rbeim.view") / "static").iterdir():
        if PurePath(file.name).suffix in _TYPES:
            routes.append(_file_route(file.name, file.read_bytes()))
    return Starlette(
        routes=routes,
        middleware=[Middleware(_guarded)],
        exception_handlers=dict.fromkeys((HTTPException, RbeimError, Exception), _failure),
    )
