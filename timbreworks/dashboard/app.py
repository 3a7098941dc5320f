"""The web application: its guard, its error pages, and the routes about runs."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated

from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse
from starlette.exceptions import HTTPException

from timbreworks.dashboard.access import Access, cookie_name
from timbreworks.dashboard.catalogue import Catalogue, NotFound
from timbreworks.dashboard.links import Links, assets
from timbreworks.dashboard.listening.routes import add_listener_routes, add_owner_routes
from timbreworks.dashboard.listening.storage import ListeningTests
from timbreworks.dashboard.pages import Pages
from timbreworks.dashboard.rendering import render
from timbreworks.dashboard.spectrograms import spectrogram_png
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.progress import log
from timbreworks.runs.media import AUDIO_TYPES
from timbreworks.runs.stored import is_inside

_SERVED_TYPES = AUDIO_TYPES | {".png": "image/png"}
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
}
_NO_SUCH_PAGE = "There is no such page. Check the address."


def build_app(catalogue: Catalogue, tests: ListeningTests, access: Access) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    _add_guard(app, access)
    _add_run_routes(app, catalogue)
    add_owner_routes(app, catalogue, tests)
    add_listener_routes(app, tests)
    for kind in (TimbreworksError, HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _explain)
    return app


def _add_guard(app: FastAPI, access: Access) -> None:
    @app.middleware("http")
    async def guard(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        if refusal := access.refusal(request):
            response = _error_page(refusal.code, refusal.message, is_for_owner=False)
        elif access.token and request.query_params.get("token") == access.token:
            response = RedirectResponse("/", 303)  # the token leaves the address bar
            response.set_cookie(cookie_name(request), access.token, httponly=True, samesite="lax")
        else:
            response = await answer(request)
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response


def _add_run_routes(app: FastAPI, catalogue: Catalogue) -> None:
    pages, static = Pages(catalogue, Links()), assets()

    def file_of(run_id: str, name: str) -> Path:
        run = catalogue.find(run_id).run
        if (path := run.path / name).suffix.lower() not in _SERVED_TYPES or not is_inside(run, path):
            raise NotFound("This run has no such audio or picture.")
        return path

    @app.get("/")
    def runs() -> Response:
        return HTMLResponse(pages.runs())

    @app.get("/runs/{run_id}")
    def run(run_id: str) -> Response:
        return HTMLResponse(pages.run(catalogue.find(run_id)))

    @app.get("/compare")
    def compare(run: Annotated[list[str] | None, Query()] = None) -> Response:
        return HTMLResponse(pages.compare([catalogue.find(run_id) for run_id in dict.fromkeys(run or ())]))

    @app.get("/runs/{run_id}/files/{name:path}")
    def file(run_id: str, name: str) -> Response:
        path = file_of(run_id, name)
        return FileResponse(path, media_type=_SERVED_TYPES[path.suffix.lower()])

    @app.get("/runs/{run_id}/spectrograms/{name:path}")
    def spectrogram(run_id: str, name: str) -> Response:
        return Response(spectrogram_png(file_of(run_id, name)), media_type="image/png")

    @app.get("/static/{name}")
    def asset(name: str) -> Response:
        if name not in static:
            raise NotFound(_NO_SUCH_PAGE)
        return FileResponse(static[name], headers={"Cache-Control": "max-age=600"})


def _explain(request: Request, error: Exception) -> Response:
    is_for_owner = not request.scope["path"].startswith(("/listen/", "/static/"))
    if not isinstance(error, TimbreworksError):
        return _error_page(404, _NO_SUCH_PAGE, is_for_owner)
    if isinstance(error, InputError):
        return _error_page(404 if isinstance(error, NotFound) else 400, str(error), is_for_owner)
    log.warning("%s", error)
    message = str(error) if is_for_owner else "Your answer could not be saved. Tell whoever sent the link."
    return _error_page(500, message, is_for_owner)


def _error_page(code: int, message: str, is_for_owner: bool) -> Response:
    return HTMLResponse(render("error", Links(), code=code, message=message, is_bare=not is_for_owner), code)
