"""What a person sees of a result."""


def render(result: object) -> str:
    return ""
