"""The routes of listening tests. A listener's addresses hold only places in their own random order."""

import hashlib
import os
import secrets
import tempfile
from pathlib import Path
from typing import Annotated
from urllib.parse import parse_qsl

import fastapi
from fastapi import Depends, FastAPI, Query, Request, Response
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse
from starlette.datastructures import MultiDict

from timbreworks.dashboard.catalogue import Catalogue, Entry, NotFound
from timbreworks.dashboard.links import Links
from timbreworks.dashboard.listening.building import Choice, build_test
from timbreworks.dashboard.listening.questions import Question, answer_from, questions_for
from timbreworks.dashboard.listening.results import TABLES, list_page, results_page, write_results
from timbreworks.dashboard.listening.storage import ListeningTest, ListeningTests
from timbreworks.dashboard.rendering import render
from timbreworks.errors import InputError
from timbreworks.runs.stored import is_inside

_MAX_FORM_BYTES = 1 << 20
# A file's own date and tag would tell one clip from another.
_BLIND_HEADERS = {"ETag": '"clip"', "Last-Modified": "Thu, 01 Jan 1970 00:00:00 GMT"}


async def _form(request: Request) -> MultiDict:
    body = b""
    async for piece in request.stream():
        if len(body := body + piece) > _MAX_FORM_BYTES:
            raise InputError("The form is too large.")
    return MultiDict(parse_qsl(body.decode(errors="replace")))


Form = Annotated[MultiDict, Depends(_form)]
Listener = Annotated[str, fastapi.Path(pattern=r"^[0-9a-f]{12}$")]


def add_owner_routes(app: FastAPI, catalogue: Catalogue, tests: ListeningTests) -> None:
    links = Links()

    @app.get("/tests")
    def all_tests() -> Response:
        return HTMLResponse(list_page(tests, links))

    @app.get("/tests/new")
    def new_test(run: Annotated[list[str] | None, Query()] = None) -> Response:
        return HTMLResponse(render("test_new", links, offers=_offers(catalogue, run or []), form=None))

    @app.post("/tests")
    def create_test(form: Form) -> Response:
        offers = _offers(catalogue, form.getlist("run"))
        known = {
            value: choice
            for _, sample_sets in offers
            for sample_set in sample_sets.values()
            for value, choice in sample_set.items()
        }
        try:
            if not known.keys() >= set(ticked := dict.fromkeys(form.getlist("output"))):
                raise InputError("A ticked output is no longer in its run folder. Choose again.")
            test = build_test(tests, form.get("title", ""), form.get("study", ""), [known[v] for v in ticked])
        except InputError as error:
            return HTMLResponse(render("test_new", links, offers=offers, form=form, problems=[error]), 400)
        return RedirectResponse(links.test(test.id), 303)

    @app.get("/tests/{test_id}")
    def results(test_id: str, request: Request) -> Response:
        test = tests.find(test_id)
        return HTMLResponse(results_page(test, links, f"{request.base_url}listen/{test.key}"))

    @app.get("/tests/{test_id}/{name}.csv")
    def table(test_id: str, name: str) -> Response:
        test = tests.find(test_id)
        if name not in TABLES:
            raise NotFound("A test has summary.csv and answers.csv.")
        with tempfile.TemporaryDirectory() as scratch:
            write_results(path := Path(scratch, "table.csv"), test, name)
            download = {"Content-Disposition": f'attachment; filename="{test.id}-{name}.csv"'}
            return Response(path.read_bytes(), headers=download, media_type="text/csv")


def add_listener_routes(app: FastAPI, tests: ListeningTests) -> None:
    def page(template: str, test: ListeningTest, **values: object) -> Response:
        """It is given the study alone, so it cannot let a name slip."""
        return HTMLResponse(render(template, Links(), is_bare=True, study=test.study, **values))

    @app.get("/listen/{key}")
    def welcome(key: str) -> Response:
        test, listener = tests.opened_by(key), secrets.token_hex(6)
        return page(
            "listen_welcome",
            test,
            total=len(questions_for(test, listener)),
            start=f"/listen/{key}/{listener}",
        )

    @app.get("/listen/{key}/{listener}")
    def next_question(key: str, listener: Listener) -> Response:
        questions = questions_for(test := tests.opened_by(key), listener)
        for number, question in enumerate(questions, 1):
            if not test.has_answer(listener, number):
                address = f"/listen/{key}/{listener}/{number}"
                return page(
                    "listen_question",
                    test,
                    number=number,
                    total=len(questions),
                    address=address,
                    clips=len(question.clips),
                )
        return page("listen_thanks", test, total=len(questions))

    @app.post("/listen/{key}/{listener}/{number}")
    def answer(key: str, listener: Listener, number: int, form: Form) -> Response:
        test = tests.opened_by(key)
        test.save_answer(listener, number, answer_from(test, _question(test, listener, number), form))
        return RedirectResponse(f"/listen/{key}/{listener}", 303)

    @app.get("/listen/{key}/{listener}/{number}/{place}.wav")
    def audio(key: str, listener: Listener, number: int, place: int) -> Response:
        clips = _question(test := tests.opened_by(key), listener, number).clips
        if (
            not 0 <= place < len(clips)
            or not (path := test.audio(clips[place])).is_file()
            or path.is_symlink()
        ):
            raise NotFound("There is no such clip.")
        return FileResponse(path, headers=_BLIND_HEADERS, media_type="audio/wav")


def _question(test: ListeningTest, listener: str, number: int) -> Question:
    if not 1 <= number <= len(questions := questions_for(test, listener)):
        raise NotFound("There is no such question.")
    return questions[number - 1]


def _offers(catalogue: Catalogue, run_ids: list[str]) -> list[tuple[Entry, dict[str, dict[str, Choice]]]]:
    """For each run and each of its sample sets, the outputs by their value in the form."""
    entries, offers = [catalogue.find(run_id) for run_id in dict.fromkeys(run_ids)], []
    for entry, contents in zip(entries, catalogue.contents(entries), strict=True):
        sample_sets = {
            sample_set.name: {
                hashlib.sha256(os.fsencode(output.path)).hexdigest()[:16]: Choice(
                    f"{entry.name} · {sample_set.name}", output
                )
                for output in sample_set.outputs
                if all(is_inside(entry.run, sound.path) for sound in (output, *output.sources))
            }
            for sample_set in contents.sample_sets
        }
        offers.append((entry, sample_sets))
    return offers
