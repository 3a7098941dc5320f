"""From a template to a page. Every value is escaped, so users' names stay text."""

import shlex
from datetime import UTC, datetime
from typing import Any

import jinja2
from markupsafe import Markup

from timbreworks.dashboard.links import Links
from timbreworks.runs.index import shown_state
from timbreworks.runs.stored import as_text

# Plotly styles its drawings inline. A page opened from disk has no origin for 'self' to mean.
_POLICY = (
    "default-src 'none'; script-src {0}; style-src {0} 'unsafe-inline'; img-src {0} data: blob:; "
    "media-src {0}; connect-src 'self'; form-action 'self'; base-uri 'none'"
)


def render(template: str, links: Links, **values: Any) -> bytes:
    policy = _POLICY.format("'self'" if links.is_served else "file: 'self'")
    page = _TEMPLATES.get_template(f"{template}.html").render(links=links, policy=policy, **values)
    return page.encode("utf-8", "backslashreplace")  # a folder's name may hold any bytes


def as_json(value: Any) -> Markup:
    """Safe inside a script element."""
    return jinja2.utils.htmlsafe_json_dumps(value, separators=(",", ":"))


def figure(value: Any) -> str:
    if value is None:
        return "\N{EN DASH}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    return as_text(value)


def duration(seconds: float) -> str:
    if (hours := seconds / 3600) >= 1.5:
        return f"{hours / 24:.1f} days" if hours >= 48 else f"{hours:.1f} h"
    return f"{seconds / 60:.0f} min" if seconds >= 90 else f"{seconds:.0f} s"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("timbreworks.dashboard"),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.filters |= {"figure": figure, "duration": duration, "as_text": as_text, "count": "{:,}".format}
_TEMPLATES.filters["quoted"] = lambda path: shlex.quote(str(path))
_TEMPLATES.filters |= {"as_json": as_json, "as_date": lambda time: datetime.fromtimestamp(time, UTC)}
_TEMPLATES.globals["shown_state"] = shown_state
