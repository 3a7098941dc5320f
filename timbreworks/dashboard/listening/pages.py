"""The pages about listening tests that an export has too."""

from timbreworks.dashboard.links import Links
from timbreworks.dashboard.listening.questions import questions_for
from timbreworks.dashboard.listening.results import summary_of
from timbreworks.dashboard.listening.storage import ListeningTest, ListeningTests
from timbreworks.dashboard.rendering import render


def list_page(tests: ListeningTests, links: Links) -> bytes:
    found, problems = tests.read_all()
    rows = [(test, test.answers()[0]) for test in found]
    return render("tests", links, rows=rows, problems=problems, folder=tests.folder)


def results_page(test: ListeningTest, links: Links, invitation: str | None = None) -> bytes:
    answers, problems = test.answers()
    return render(
        "test_results",
        links,
        test=test,
        invitation=invitation,
        questions=len(questions_for(test, "anyone")),
        answers=answers,
        problems=problems,
        summary=summary_of(test.study, answers),
    )
