"""Rules for well-known apps. Each preset is a TOML file here, in the form that a site's own rules have."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from backbone.config.rules import Rule
from backbone.config.values import AnyCase, OneOrMany, suggestion

_FOLDER = Path(__file__).parent


def preset_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def preset_text(name: str) -> str:
    return (_FOLDER / f"{known_preset(name)}.toml").read_text(encoding="utf-8")


@cache
def preset_rules(name: str) -> tuple[Rule, ...]:
    return tuple(map(Rule.model_validate, tomllib.loads(preset_text(name))["rules"]))


def known_preset(name: str) -> str:
    """`Next.js` is `nextjs`."""
    if (plain := name.strip().lower().replace(".", "")) not in preset_names():
        raise ValueError(f"there is no preset {name!r}; {suggestion(plain, preset_names())}")
    return plain


Presets = Annotated[tuple[Annotated[str, AnyCase, AfterValidator(known_preset)], ...], OneOrMany]
