"""The URLs that a page's own code knows as they are written. Moved, they are not found, or are fetched twice."""

import re
from collections.abc import Mapping

from rewriter.headers import Headers, field
from rewriter.html import Page
from rewriter.references import Reference, Use
from rewriter.urls import Url, resolve

# Where Next.js, Nuxt, SvelteKit, Astro, Blazor and Vite's development server keep their builds.
_FRAMEWORK_FOLDER = re.compile(r"/(?:_next|_nuxt|_ipx|_app/immutable|_astro|_framework|@vite)/")
# What those, Remix, React Router, Gatsby, TanStack, Solid and Loadable leave in inline scripts.
_FRAMEWORK_STATE = re.compile(
    r"__next_f|__NUXT__|__sveltekit|__remixContext|__reactRouterContext|___chunkMapping|\$_TSR|_\$HY|__LOADABLE"
)
# Loaders, and libraries that find a worker or their other parts from their own `src`.
_SELF_LOCATING = re.compile(
    r"worker[^/]*$|/(?:tinymce|ckeditor|mathjax|monaco|pdfjs|pyodide|~?partytown)"
    r"|/(?:pdf|ace|require|system|dojo|livereload)(?:\.min)?\.js$"
    r"|[/._-](?:loader|runtime|webpack|turbopack|flutter|blazor)(?:[._~-][^/]*)?\.js$",
    re.IGNORECASE,
)
# Eight characters that are no word, as in `index-B3xq_9aZ.css`.
_VITE_HASH = re.compile(r"[.-](?![a-z]{8})[\w-]{8}\.css$")
_FILE_NAME = re.compile(r"(?<![\w.~%@-])[\w~%@-]*+\.[\w.~%@-]++")
_LINK = re.compile(r"<([^<>]*)>([^<]*)")
_PRELOAD = re.compile(r"""rel\s*=\s*["']?[\w ]{0,40}preload""", re.IGNORECASE)


def is_run_by_framework(page: Page, own: Mapping[Reference, Url]) -> bool:
    """Such code takes over the page's `script` and `link` elements, and finds each by its URL."""
    return (
        page.has_framework_markup
        or _FRAMEWORK_STATE.search(page.code) is not None
        or any(_FRAMEWORK_FOLDER.search(url.path) for reference, url in own.items() if reference.is_resource)
    )


def literal_targets(page: Page, own: Mapping[Reference, Url], by_framework: bool) -> set[str]:
    """The targets that must stay, wherever the page names them."""
    resources = {reference: url for reference, url in own.items() if reference.is_resource}
    named = set(_FILE_NAME.findall(page.code)) if resources or by_framework else set()
    if by_framework:
        # Its stylesheets stay, and name the same fonts as its inline CSS.
        fonts = {url.target for reference, url in own.items() if reference.use is Use.FONT}
        # It makes elements again from its inline state whenever the visitor comes back to the page.
        images = {
            url.target for url in own.values() if _FRAMEWORK_FOLDER.search(url.path) or _is_named(url, named)
        }
        return fonts | images | {url.target for url in resources.values()}
    bundles = {_folder(url) for reference, url in resources.items() if reference.use is Use.SAME_ORIGIN} - {
        ""
    }
    return {
        url.target
        for reference, url in resources.items()
        if reference.tracked
        or _is_named(url, named)
        or (reference.use is Use.SCRIPT and _SELF_LOCATING.search(url.path))
        # Vite loads a lazy module's stylesheets unless it finds a link with the same `href`.
        or (page.has_modules and _VITE_HASH.search(url.path))
        or (reference.use is Use.STYLE and _folder(url) in bundles)
    }


def _is_named(url: Url, names: set[str]) -> bool:
    return not names.isdisjoint(_FILE_NAME.findall(url.path.rpartition("/")[2]))


def _folder(url: Url) -> str:
    return url.path.rpartition("/")[0]


def preloaded_by_headers(headers: Headers, page_url: str) -> set[str]:
    """The targets that the browser is fetching from the site before it reads the page."""
    links = _LINK.findall(field(headers, b"link"))
    urls = (resolve(url, page_url) for url, parameters in links if _PRELOAD.search(parameters))
    return {url.target for url in urls if url}
