from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """One mistake in a config, and the key at which it is."""

    key: tuple[str | int, ...]
    message: str

    def __str__(self) -> str:
        text = ""
        for part in self.key:
            if isinstance(part, int):
                text += f"[{part + 1}]"
            else:
                plain = part.replace("_", "").replace("-", "").isalnum()
                text += "." + (part if plain else f'"{part.encode("unicode_escape").decode()}"')
        return f"{text[1:]}: {self.message}" if text else self.message
