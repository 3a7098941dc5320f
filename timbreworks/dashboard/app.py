"""The web application: its guard, its error pages, and the routes about runs and datasets."""

import math
import re
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import quote, urlencode

from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse
from starlette.exceptions import HTTPException

from timbreworks.dashboard.access import Access, cookie_name
from timbreworks.dashboard.catalogue import Catalogue, Entry, NotFound
from timbreworks.dashboard.datasets import wav_bytes
from timbreworks.dashboard.links import Links, assets
from timbreworks.dashboard.listening.routes import add_listener_routes, add_owner_routes
from timbreworks.dashboard.listening.storage import ListeningTests
from timbreworks.dashboard.pages import Pages, check_comparable
from timbreworks.dashboard.rendering import as_json, render
from timbreworks.dashboard.series import chart_series
from timbreworks.dashboard.spectrograms import PitchRole, pitch_svg, spectrogram_png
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
    pages = Pages(catalogue, Links())
    _add_run_routes(app, catalogue, pages)
    _add_dataset_routes(app, catalogue, pages)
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
            response = RedirectResponse(_without_token(request), 303)
            response.set_cookie(cookie_name(request), access.token, httponly=True, samesite="lax")
        else:
            response = await answer(request)
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response


def _without_token(request: Request) -> str:
    """The same view. Two slashes at the start would name another site."""
    query = urlencode([pair for pair in request.query_params.multi_items() if pair[0] != "token"])
    return "/" + quote(request.scope["path"].lstrip("/")) + (f"?{query}" if query else "")


def _add_run_routes(app: FastAPI, catalogue: Catalogue, pages: Pages) -> None:
    static = assets()

    def compared(run_ids: list[str] | None) -> list[Entry]:
        check_comparable(distinct := list(dict.fromkeys(run_ids or ())))
        return list(map(catalogue.find, distinct))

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
        return HTMLResponse(pages.compare(compared(run)))

    @app.get("/runs/{run_id}/{tab}")
    def run_tab(run_id: str, tab: str, find: str = "") -> Response:
        return HTMLResponse(pages.run(catalogue.find(run_id), tab, find))

    @app.get("/curves")
    def curves(
        run: Annotated[list[str], Query()],
        metric: str,
        x: Literal["step", "time"] = "step",
        first: float = -math.inf,
        last: float = math.inf,
        margin: float = 0,
        sample: bool = False,
    ) -> Response:
        runs = [entry.run for entry in compared(run)]
        series = chart_series(
            runs, metric, with_clock=x == "time", span=(first, last), margin_steps=margin, may_sample=sample
        )
        return Response(as_json(series), media_type="application/json")

    @app.get("/runs/{run_id}/files/{name:path}")
    def file(run_id: str, name: str) -> Response:
        path = file_of(run_id, name)
        return FileResponse(path, media_type=_SERVED_TYPES[path.suffix.lower()])

    @app.get("/runs/{run_id}/spectrograms/{name:path}")
    def spectrogram(run_id: str, name: str) -> Response:
        return Response(spectrogram_png(file_of(run_id, name)), media_type="image/png")

    @app.get("/runs/{run_id}/pitch/{role}/{name:path}")
    def pitch(run_id: str, role: PitchRole, name: str) -> Response:
        return Response(pitch_svg(file_of(run_id, name), role), media_type="image/svg+xml")

    @app.get("/static/{name}")
    def asset(name: str) -> Response:
        if name not in static:
            raise NotFound(_NO_SUCH_PAGE)
        return FileResponse(static[name], headers={"Cache-Control": "max-age=600"})


def _add_dataset_routes(app: FastAPI, catalogue: Catalogue, pages: Pages) -> None:
    @app.get("/datasets")
    def datasets() -> Response:
        return HTMLResponse(pages.datasets())

    @app.get("/datasets/{dataset_id}")
    def dataset(dataset_id: str) -> Response:
        return HTMLResponse(pages.dataset(catalogue.find_dataset(dataset_id)))

    @app.get("/datasets/{dataset_id}/clips/{key}.wav")
    def clip(dataset_id: str, key: int, request: Request) -> Response:
        return _in_ranges(wav_bytes(catalogue.find_dataset(dataset_id).clip(key)), request)

    @app.get("/datasets/{dataset_id}/clips/{key}.png")
    def clip_spectrogram(dataset_id: str, key: int) -> Response:
        return Response(spectrogram_png(catalogue.find_dataset(dataset_id).clip(key)), media_type="image/png")


def _in_ranges(wav: bytes, request: Request) -> Response:
    """A browser seeks only in audio that it can ask for by range."""
    headers, asked = {"Accept-Ranges": "bytes"}, request.headers.get("range", "")
    if found := re.fullmatch(r"bytes=([0-9]{1,15})-([0-9]{0,15})", asked):
        first, last = int(found[1]), min(int(found[2] or len(wav)), len(wav) - 1)
        if first <= last:
            headers["Content-Range"] = f"bytes {first}-{last}/{len(wav)}"
            return Response(wav[first : last + 1], 206, headers, "audio/wav")
    return Response(wav, 200, headers, "audio/wav")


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
