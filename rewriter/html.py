"""Finds the URLs of the objects that a page embeds, with a parser that follows the HTML standard."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import turbohtml
from turbohtml import Document, Element, Namespace

from rewriter.attributes import Value, srcset_spans, url_span
from rewriter.css import css_references
from rewriter.references import Reference, Use

_SELECTOR = "img,source,script,link,video,audio,input,image,style,base,meta,template,[style],[background]"
_URL_ATTRIBUTES = {
    "img": {"src": Use.IMAGE, "srcset": Use.IMAGE},
    "source": {"src": Use.MEDIA, "srcset": Use.IMAGE},
    "video": {"src": Use.MEDIA, "poster": Use.IMAGE},
    "audio": {"src": Use.MEDIA},
    **{tag: {"background": Use.IMAGE} for tag in ("body", "table", "tr", "td", "th")},
}
_ICONS = frozenset({"icon", "apple-touch-icon", "apple-touch-icon-precomposed", "mask-icon"})
_PRELOADS = {
    "image": Use.IMAGE,
    "font": Use.FONT,
    "script": Use.SCRIPT,
    "style": Use.STYLE,
    "audio": Use.MEDIA,
    "video": Use.MEDIA,
}
_CLASSIC_SCRIPT_TYPES = frozenset(
    {""}
    | {
        f"{family}/{prefix}{language}"
        for family in ("text", "application")
        for prefix in ("", "x-")
        for language in ("javascript", "ecmascript")
    }
)

# Turbo, Turbolinks, webpack, Loadable, RequireJS and Nuxt 2 mark the elements whose URLs they compare.
_TRACKING_ATTRIBUTES = frozenset(
    {"data-turbo-track", "data-turbolinks-track", "data-webpack", "data-chunk", "data-main", "data-n-head"}
)
# React's stylesheets, and its Suspense boundaries.
_REACT_ATTRIBUTE = "data-precedence"
_REACT_COMMENT = re.compile(r"<!--\$[?!]?-->")
# Data that no code loads objects from.
_INERT_SCRIPT_TYPES = ("application/ld+json", "speculationrules")


@dataclass
class Page:
    """What reading a page found: its embedded URLs, its base, and its security policies."""

    references: list[Reference] = field(default_factory=list)
    base: str | None = None
    """The `href` of the `<base>` that counts."""
    base_offset: int = 0
    policies: list[str] = field(default_factory=list)
    """Content security policies given in `<meta>`."""
    code: str = ""
    """The text of its inline scripts, JSON and import maps."""
    has_modules: bool = False
    has_framework_markup: bool = False


def scan_page(text: str) -> Page:
    # The parser's offsets count CRLF as one character; two line feeds parse alike and keep offsets true.
    document = turbohtml.parse(
        text.replace("\r", "\n"), source_locations=True, allow_declarative_shadow_roots=False
    )
    page = Page(has_framework_markup=_REACT_COMMENT.search(text) is not None)
    code = []
    inert: set[Element] = set()
    credentialed = _credentialed(document)
    for element in document.select(_SELECTOR):
        if element in inert:
            continue
        tag = element.tag if element.namespace is Namespace.HTML else ""
        if tag == "template" and not element.attr("shadowrootmode"):
            # A template is a script's raw material: where, and with what filled in, is unknown.
            inert.update(element.select(_SELECTOR))
        elif tag == "meta" and _word(element, "http-equiv") == "content-security-policy":
            page.policies.append(element.attr("content") or "")
        elif tag == "base":
            if page.base is None and element.source_location and not element.closest("noscript,template"):
                page.base = element.attr("href")
                page.base_offset = element.source_location.start_tag.start_offset
        else:
            page.references += _references_of(element, text, element in credentialed)
        if tag == "script" and (kind := _word(element, "type")) not in _INERT_SCRIPT_TYPES:
            code.append(element.text)
            page.has_modules |= kind == "module"
        elif tag in ("link", "style"):
            page.has_framework_markup |= element.attr(_REACT_ATTRIBUTE) is not None
    page.code = "\n".join(code)
    return page


def _word(element: Element, attribute: str) -> str:
    return (element.attr(attribute) or "").strip().lower()


def _url_attributes(element: Element) -> dict[str, Use]:
    tag = element.tag
    if element.namespace is not Namespace.HTML:
        is_image = tag == "image" and element.namespace is Namespace.SVG
        return {"href": Use.IMAGE, "xlink:href": Use.IMAGE} if is_image else {}
    if tag == "script":
        # A module is identified by its URL: under two hostnames, one that both import would run twice.
        return {"src": Use.SCRIPT if _word(element, "type") in _CLASSIC_SCRIPT_TYPES else Use.SAME_ORIGIN}
    if tag == "input":
        return {"src": Use.IMAGE} if _word(element, "type") == "image" else {}
    if tag == "link":
        relations = _word(element, "rel").split()
        if "stylesheet" in relations:
            return {"href": Use.STYLE}
        if "preload" in relations and (use := _PRELOADS.get(_word(element, "as"))):
            return {"href": use, "imagesrcset": use}
        return {} if _ICONS.isdisjoint(relations) or "manifest" in relations else {"href": Use.IMAGE}
    return _URL_ATTRIBUTES.get(tag, {})


def _credentialed(document: Document) -> set[Element]:
    """The elements that fetch with credentials. A <source> does as its <video>, or its picture's <img>."""
    fetchers = set(document.select('[crossorigin="use-credentials" i]'))
    holders = {element.parent if element.tag == "img" else element for element in fetchers}
    return fetchers | {
        child
        for holder in holders
        if isinstance(holder, Element) and holder.tag in ("picture", "video", "audio")
        for child in holder
        if isinstance(child, Element) and child.tag == "source"
    }


def _obstacle(element: Element, credentialed: bool) -> str | None:
    if _word(element, "integrity"):
        return "it has an integrity attribute"
    if credentialed:
        return "it is fetched with credentials, which edges drop"
    return None


def _references_of(element: Element, text: str, credentialed: bool) -> Iterator[Reference]:
    location = element.source_location
    if location is None:
        # The parser made this element up, or copied it from one that is reported too.
        return
    uses = _url_attributes(element)
    for name, span in location.attrs.items():
        if name != "style" and name not in uses:
            continue
        value = Value.of_attribute(text, span.start_offset, span.end_offset)
        if name == "style":
            yield from map(value.locate, css_references(value.text))
            continue
        preload = element.tag == "link" and _word(element, "rel").split() == ["preload"]
        obstacle = _obstacle(element, credentialed)
        is_resource = element.tag in ("script", "link")
        tracked = is_resource and not _TRACKING_ATTRIBUTES.isdisjoint(location.attrs)
        for start, end in srcset_spans(value.text) if name.endswith("srcset") else [url_span(value.text)]:
            yield value.locate(
                Reference(
                    start,
                    end,
                    value.text[start:end],
                    uses[name],
                    preload=preload,
                    is_resource=is_resource,
                    tracked=tracked,
                    obstacle=obstacle,
                )
            )
    if element.tag == "style" and _word(element, "type") in ("", "text/css"):
        end = location.end_tag.start_offset if location.end_tag else len(text)
        yield from _style_references(element, text, location.start_tag.end_offset, end)


def _style_references(element: Element, text: str, start: int, end: int) -> Iterator[Reference]:
    if element.namespace is Namespace.HTML:
        for reference in css_references(text[start:end]):
            yield reference._replace(start=start + reference.start, end=start + reference.end)
    elif element.namespace is Namespace.SVG and text.find("<", start, end) < 0:
        # In SVG a style element holds markup; only plain text maps back to the source.
        value = Value(text, start, end, '"')
        yield from map(value.locate, css_references(value.text))
